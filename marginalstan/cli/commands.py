"""The commands."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from marginalstan import comparison
from marginalstan.arguments import fraction, warn_unused, whole
from marginalstan.cli import output, parsing
from marginalstan.cli.each import each  # noqa: F401 (`main` finds each command here)
from marginalstan.errors import InputError, warn
from marginalstan.inference.stan import engines
from marginalstan.inference.stan.program import Program
from marginalstan.inference.stan.render import read_template
from marginalstan.model import Model, load, posterior_of
from marginalstan.results import arviz_layer, summary
from marginalstan.results.fit import Fit, result_of
from marginalstan.spec.levels import plain_labels

PLOTS = ("trace", "forest", "pair", "energy", "scales", "residuals")
FIT_FILES = ("fit.nc", "summary.csv", "model.stan", "data.json", *(f"{name}.png" for name in PLOTS))
STAN_FILES = ("marginal.stan", "marginal.json", "full.stan", "full.json")
LONGEST_TABLE = 200
"""A block with more coefficients is left out of the printed table, since it would fill several screens."""
MOST_PLOTTED = {"forest": 40, "pair": 5}
"""The most values in each plot, so that its labels stay readable on one page."""


def _print(table: pd.DataFrame, form: str) -> None:
    sys.stdout.write(output.as_csv(table) if form == "csv" else output.as_json(table))


def _print_estimates(table: pd.DataFrame, form: str) -> None:
    """Any columns before `mean` are labels."""
    if form != "table":
        _print(table, form)
        return
    start = list(table).index("mean")
    shown = pd.concat([table.iloc[:, :start], summary.formatted(table.iloc[:, start:])], axis=1)
    print(shown.to_string(index=table.index.name is not None, float_format="{:g}".format))


def _saved(options: Namespace) -> Fit:
    return load(options.fit / "fit.nc" if options.fit.is_dir() else options.fit)


def _print_summary(result: Fit, longest: int, prob: float = summary.PROB) -> None:
    print(result.model, "", summary.as_text(result_of(result), longest, "fit --format csv", prob), sep="\n")


def _write_program(model: Model, marginalize: bool, options: Namespace, code: Path, data: Path) -> None:
    program = Program(
        posterior_of(model).for_dense_methods(),
        marginalize,
        read_template(options.template),
        plain=vars(options).get("plain", False),
    )
    values = program.data(parsing.centered(options), parsing.extra_data(options))
    code.write_text(program.code, encoding="utf-8")
    engines.write_data(data, values)


def _write_fitted_program(result: Fit, options: Namespace, code: Path, data: Path) -> None:
    """The program and data that ran, or else the marginal program, which has the same posterior."""
    if (ran := result_of(result).stan_data) is not None:
        code.write_text(result.stan_code(), encoding="utf-8")
        engines.write_data(data, ran)
    elif not posterior_of(result.model).design.is_small:
        warn("The Stan program was left out: none ran, and this model's is too large to be of use.")
    else:
        try:
            _write_program(result.model, True, options, code, data)
        except InputError as error:
            warn(f"The Stan program was left out. {error}")


def _write_plots(result: Fit, folder: Path) -> None:
    import matplotlib as mpl

    mpl.use("agg")
    from matplotlib import pyplot as plt
    from matplotlib.figure import Figure

    from marginalstan.results.plots import scale_axes

    variables = result_of(result).variables
    inputs = posterior_of(result.model).inputs
    sizes = {name: int(np.prod(variable.shape)) for name, variable in variables.items()}
    scales = [name for name in inputs.scale_names if len(variables[name].shape) < 2]
    ranked = scales + [name for name, v in variables.items() if name not in scales and len(v.shape) < 2]
    ranked = [name for name in ranked if name in result_of(result).draws]

    def within(kind: str) -> list[str]:
        """The variables, in order of interest, that fit in this kind of plot. A pair plot needs two values."""
        chosen: list[str] = []
        total = 0
        for name in ranked:
            if total + sizes[name] <= MOST_PLOTTED[kind]:
                chosen.append(name)
                total += sizes[name]
        fewest = 2 if kind == "pair" else 1
        return chosen if total >= fewest else []

    wanted: dict[str, Any] = {kind: names for kind in MOST_PLOTTED if (names := within(kind))}
    wanted |= {"trace": None, "residuals": None} | ({"energy": None} if result.engine else {})
    wanted |= {"scales": None} if len(scale_axes(result_of(result))) > 1 else {}
    own: dict[str, Callable[[], Figure]] = {
        "trace": result.plot_trace,
        "scales": result.plot_scales,
        "residuals": result.plot_residuals,
    }
    for kind, names in wanted.items():
        try:
            with warnings.catch_warnings(), mpl.rc_context({"text.parse_math": kind in own}):
                warnings.filterwarnings("ignore", "Glyph .* missing")
                figure = own[kind]() if kind in own else arviz_layer.figure(kind, result.idata, names)
                figure.savefig(folder / f"{kind}.png")
        except (InputError, ValueError, ArithmeticError, IndexError, np.linalg.LinAlgError) as error:
            warn(f"The {kind} plot could not be drawn from these draws: {error}")
        plt.close("all")


def fit(options: Namespace) -> None:
    if options.out:
        output.check_folder(options.out, FIT_FILES, options.force)
    prob = fraction(options.prob, "--prob")
    model = parsing.model_from(options)
    if options.method in comparison.STAN_METHODS:
        result = model.sample(marginalize=options.method == "marginal", **parsing.sampler_settings(options))
    elif options.template or options.extra_data:
        raise InputError(f"--method {options.method} cannot use --template, which needs Stan. Use --method marginal.")
    else:
        stan = {"--adapt-delta": options.adapt_delta, "--parameterization": options.parameterization}
        stan |= {
            f"--{name}": value for name, usual in comparison.USUAL.items() if (value := vars(options)[name]) != usual
        }
        reason = "chooses its own settings" if options.method == "auto" else "runs no Stan"
        warn_unused(f"with --method {options.method}, which {reason}", **stan)
        result = model.fit(
            method=options.method,
            draws=whole(options.draws, "draws", 0) * whole(options.chains, "chains", 1),
            seed=options.seed,
        )
    table = (
        result.summary(prob=prob).rename_axis("variable")
        if options.out or options.format != "table"
        else pd.DataFrame()
    )
    if options.out:
        with output.writing(options.out, FIT_FILES, options.force) as folder:
            result.save(folder / "fit.nc")
            (folder / "summary.csv").write_text(output.as_csv(table), encoding="utf-8")
            _write_fitted_program(result, options, folder / "model.stan", folder / "data.json")
            if result_of(result).draws:
                _write_plots(result, folder)
        print(f"Wrote the fit to {options.out}", file=sys.stderr)
    if options.format == "table":
        _print_summary(result, LONGEST_TABLE, prob)
    else:
        _print(table, options.format)


def compare(options: Namespace) -> None:
    if options.simulate and not options.formula:
        related = options.covariance or options.pedigree or options.tree or options.neighbours
        if options.weights or options.se or options.error_covariance or related or options.penalty:
            raise InputError("--simulate makes its own data, so it takes no --weights, --se, covariance or --penalty.")
        model = comparison.paper_model(*options.simulate, seed=options.seed)  # type: ignore[misc]
        model = model.replace(priors=parsing.parse_priors(options.prior)) if options.prior else model
    elif options.file and not options.simulate:
        model = parsing.model_from(options)
    else:
        raise InputError("compare takes either FORMULA and FILE, or --simulate N K.")
    fits = comparison.fit_all(model, options.method, **parsing.sampler_settings(options))
    table = comparison.tabulate(fits)
    if options.format != "table":
        _print(table, options.format)
        return
    _print_summary(next(iter(fits.values())), summary.SHORT)
    forms = {
        "seconds": ".3f",
        "max_error": ".1e",
        "min_ess": ".0f",
        "ess_per_second": ",.0f",
        "max_rhat": ".3f",
        "divergences": "d",
    }
    shown = pd.DataFrame(
        {name: [format(value, form) for value in table[name]] for name, form in forms.items()}, list(table.index)
    )
    engine = "".join({f" Stan ran on the {result.engine} engine." for result in fits.values() if result.engine})
    print(
        "",
        shown.to_string(),
        f"Errors are in the posterior means, against {table.attrs['reference']}.{engine}",
        sep="\n",
    )


def stan(options: Namespace) -> None:
    output.check_folder(options.out, STAN_FILES, options.force)
    model = parsing.model_from(options)
    with output.writing(options.out, STAN_FILES, options.force) as folder:
        for name in ("marginal", "full"):
            _write_program(model, name == "marginal", options, folder / f"{name}.stan", folder / f"{name}.json")
    print(*(options.out / name for name in STAN_FILES), sep="\n")


def predict(options: Namespace) -> None:
    result = _saved(options)
    if options.file and posterior_of(result.model).inputs.formula is None:
        raise InputError(
            "This fit was made from arrays, so it cannot read new rows from a file. Use fit.predict in Python."
        )
    draws = result.predict(
        options.file,
        noise=not options.no_noise,
        seed=options.seed,
        group_effects=not options.no_group_effects,
        read_options=parsing.read_options(options),
        **parsing.row_noise(options),
    )
    values = draws.to_numpy()
    columns = {"mean": values, "sd": float("nan")}  # a fit without draws gives means alone
    if "draw" in draws.dims:
        columns = {"mean": values.mean(axis=(0, 1)), "sd": values.std(axis=(0, 1), ddof=1)}
        columns |= summary.quantiles(values, options.prob)
    _print_estimates(pd.DataFrame(columns, index=draws.indexes["row"]), options.format)


def _query(options: Namespace) -> dict[str, Any]:
    """The arguments that `means`, `contrasts` and `slopes` share."""
    at = parsing.named_lists(options.at, "--at")
    return {"by": options.by, "at": at, "prob": options.prob, "over": options.over, "weights": options.weights}


def means(options: Namespace) -> None:
    _print_estimates(_saved(options).means(options.factors, of=options.of, **_query(options)), options.format)


def contrasts(options: Namespace) -> None:
    table = _saved(options).contrasts(options.factor, against=options.against, **_query(options))
    _print_estimates(table, options.format)


def slopes(options: Namespace) -> None:
    _print_estimates(_saved(options).slopes(options.x, **_query(options)), options.format)


def shares(options: Namespace) -> None:
    sums = parsing.named_lists(options.sum, "--sum")
    table = _saved(options).variance_shares(options.prob, sums=sums, exclude=options.exclude, by=options.by)
    _print_estimates(table if options.by is None else table.reset_index(), options.format)


def groups(options: Namespace) -> None:
    _print_estimates(_saved(options).groups(options.term, options.prob), options.format)


def heterogeneity(options: Namespace) -> None:
    _print_estimates(_saved(options).heterogeneity(options.prob), options.format)


def residuals(options: Namespace) -> None:
    table = _saved(options).residuals()
    table = table.set_axis(pd.Index(plain_labels(table.index), name="row"))
    if options.format == "table":
        print(table.to_string(float_format="{:.4g}".format))
    else:
        _print(table, options.format)
