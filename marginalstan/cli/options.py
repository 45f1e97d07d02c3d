"""The commands' arguments. This imports nothing heavy, so that --help is quick."""

from argparse import Action, ArgumentParser
from pathlib import Path
from typing import Any

METHODS = ("marginal", "full", "quadrature", "importance", "sweep", "kernels")


class _Version(Action):
    def __call__(self, parser: ArgumentParser, *_: Any) -> None:
        from importlib.metadata import version

        print(f"marginalstan {version('marginalstan')}")
        parser.exit()


def _reading(command: ArgumentParser) -> None:
    group = command.add_argument_group("reading FILE (all found by themselves unless the file is ambiguous)")
    group.add_argument("--encoding", help="such as cp1252")
    group.add_argument("--delimiter", help="such as ';'")
    group.add_argument("--decimal", help="'.' or ','")
    group.add_argument("--sheet", help="the sheet of an Excel file")
    group.add_argument("--header", metavar="ROW", help="the header's row, counting from 1")
    group.add_argument(
        "--missing", action="append", metavar="CELL", help="a cell that means missing; '' keeps NA a label"
    )


def _model(command: ArgumentParser, optional: bool = False) -> None:
    count: dict[str, Any] = {"nargs": "?"} if optional else {}
    command.add_argument("formula", metavar="FORMULA", help="such as 'y ~ x + (1 | g)'", **count)
    command.add_argument("file", metavar="FILE", help="CSV, TSV, gzip of either, Excel or Parquet", **count)
    group = command.add_argument_group("the model")
    group.add_argument(
        "--prior", action="append", default=[], metavar="NAME=PRIOR", help="such as 'sd_g=HalfNormal(1)'"
    )
    group.add_argument("--weights", metavar="COLUMN", help="a row's noise is sigma / sqrt(weight)")
    group.add_argument("--se", metavar="COLUMN", help="known standard errors, in place of sigma")
    group.add_argument("--error-covariance", metavar="FILE", help="a known covariance of the rows, in their order")
    group.add_argument("--covariance", action="append", default=[], metavar="TERM=FILE", help="a labelled covariance")
    by_term: dict[str, Any] = {"action": "append", "default": [], "metavar": "TERM=FILE"}
    group.add_argument("--pedigree", help="a group's relatives: columns of id, sire and dam", **by_term)
    group.add_argument("--tree", help="a group's phylogeny, in Newick format", **by_term)
    group.add_argument("--neighbours", help="a group's map: two columns of adjacent areas, or a matrix", **by_term)
    group.add_argument("--penalty", action="append", default=[], metavar="TERM=FILE", help="a pooled term's penalty")
    group.add_argument(
        "--template",
        type=Path,
        metavar="FILE",
        help="a Jinja template that extends the programs, or student_t, horseshoe, lasso, censored or box_cox",
    )
    group.add_argument("--extra-data", type=Path, metavar="JSON", help="the data that the template declares")
    group.add_argument("--parameterization", choices=("centered", "non-centered"), help="of the full program")
    _reading(command)


def _sampler(command: ArgumentParser) -> None:
    group = command.add_argument_group("the run")
    group.add_argument("--engine", choices=("auto", "embedded", "cmdstan"), default="auto")
    group.add_argument("--draws", type=int, default=1000, metavar="N", help="in each chain (default: 1000)")
    group.add_argument("--warmup", type=int, metavar="N", help="in each chain (default: chosen for the model)")
    group.add_argument("--chains", type=int, default=4, metavar="N")
    group.add_argument("--adapt-delta", type=float, metavar="D", help="raise it if draws diverge")


def _printing(command: ArgumentParser, draws: bool = True, interval: bool = True) -> None:
    if draws:
        command.add_argument("--seed", type=int, metavar="N")
    if interval:
        command.add_argument("--prob", type=float, default=0.9, metavar="P", help="the intervals' mass (default: 0.9)")
    command.add_argument("--format", choices=("table", "csv", "json"), default="table")


def _folder(command: ArgumentParser, contents: str, required: bool) -> None:
    command.add_argument("--out", type=Path, metavar="DIR", required=required, help=f"write {contents} here")
    command.add_argument("--force", action="store_true", help="replace an earlier result in DIR")


def parser() -> ArgumentParser:
    description = "Fit Bayesian Gaussian regressions and multilevel models, with the coefficients integrated out."
    top = ArgumentParser(prog="marginalstan", description=description, allow_abbrev=False)
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", required=True)

    def add(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )

    fit = add("fit", "fit a model and print the posterior summary")
    fit.add_argument(
        "--method", choices=(*METHODS, "auto"), default="marginal", help="default: marginal; auto is quickest"
    )
    _folder(fit, "the saved fit, the summary, the Stan program and data, and plots", required=False)

    compare = add("compare", "fit by each method and compare times, errors and effective sample sizes")
    compare.add_argument("--simulate", nargs=2, type=int, metavar=("N", "K"), help="the paper's experiment, not a file")
    compare.add_argument("--method", choices=METHODS, action="append", help="one to run (default: all that apply)")
    for command in (fit, compare):
        _printing(command, interval=command is fit)
        _model(command, optional=command is compare)
        _sampler(command)

    each = add("each", "fit every column that FORMULA's left side matches, as in 'gene_* ~ x + (1 | batch)'")
    each.add_argument("--out", type=Path, metavar="FILE", help="write the table here, as CSV unless --format is json")
    each.add_argument("--force", action="store_true", help="replace FILE")
    _printing(each)
    _model(each)

    stan = add("stan", "write the marginal and the full Stan program, with their JSON data")
    _folder(stan, "the four files", required=True)
    _model(stan)
    stan.add_argument(
        "--plain", action="store_true", help="a marginal program that takes the rows, and is easier to read"
    )

    def add_on_fit(name: str, purpose: str) -> ArgumentParser:
        command = add(name, purpose)
        command.add_argument("fit", metavar="FIT", type=Path, help="a saved fit, or the folder that fit --out wrote")
        _printing(command, draws=name == "predict", interval=name != "residuals")
        return command

    predict = add_on_fit("predict", "summarise the predictions of a saved fit")
    predict.add_argument("file", metavar="FILE", nargs="?", help="new rows (default: the fitted ones)")
    predict.add_argument("--no-noise", action="store_true", help="predict the mean of the outcome")
    predict.add_argument("--no-group-effects", action="store_true", help="leave the group effects out")
    predict.add_argument("--weights", metavar="COLUMN", help="the rows' weights, if not in the fit's own column")
    predict.add_argument("--se", metavar="COLUMN", help="the rows' standard errors, if not in the fit's own column")
    _reading(predict)

    means = add_on_fit("means", "print the marginal means of a saved fit")
    means.add_argument("factors", metavar="COLUMN", nargs="*", help="a row for each combination (none: the grand mean)")
    contrasts = add_on_fit("contrasts", "print the differences between marginal means")
    contrasts.add_argument("factor", metavar="COLUMN", help="the factor whose levels are compared")
    contrasts.add_argument("--against", metavar="LEVEL", help="compare each level with this one, not all pairs")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    slopes = add_on_fit("slopes", "print the derivative of the marginal mean")
    slopes.add_argument("x", metavar="COLUMN", help="the number in which it is taken")
    means.add_argument("--of", choices=("mean", "sigma"), default="mean", help="sigma gives the residual sd")
    for command in (means, contrasts, slopes):
        command.add_argument("--over", metavar="FILE", help="average over the rows of this population")
        command.add_argument("--weights", metavar="COLUMN", help="how much each row of the population counts")
        command.add_argument("--by", metavar="COLUMN", help="within each of its levels", **repeated)
        command.add_argument("--at", metavar="COLUMN=VALUES", help="such as 'x=0,1.5'", **repeated)

    shares = add_on_fit("shares", "print each term's share of the outcome's variance")
    shares.add_argument("--sum", metavar="NAME=TERMS", help="add a row, such as 'R2=b,g' or 'h2=chr*'", **repeated)
    shares.add_argument("--exclude", metavar="TERM", help="leave a term out of the whole", **repeated)
    shares.add_argument("--by", metavar="COLUMN", help="within each of its levels")

    groups = add_on_fit("groups", "print a group term's effects and their ranks")
    groups.add_argument("term", metavar="TERM", help="such as school")
    add_on_fit("heterogeneity", "print a meta-analysis's tau, I2 and prediction interval")
    add_on_fit("residuals", "print each row's fitted value, residual and normal score")
    return top
