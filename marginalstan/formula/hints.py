"""What other tools' spellings are called here."""

import difflib
from collections.abc import Iterable

from marginalstan.errors import InputError
from marginalstan.formula.tree import Node

_SMOOTH = "s(x), or s(x, k=20, by=f). For a coefficient of z that varies with x, add z:s(x)"
CURVE_BY_LEVEL = "For a curve for each level of a factor f, write f + s(x, by=f), or (s(x) | f) to shrink them."
OTHER_BASES = (
    'For bs="cc" write s(month, period=12), where the period is the length of one whole cycle. '
    'For s(x, g, bs="fs") write (s(x) | g). For bs="gp" write gp(x, y). '
    'For bs="mrf" write (1 | area) and give covariances={"area": ms.neighbours(pairs)}.'
)
MEMBERSHIP = (
    "Multiple membership is written (1 | mm(a, b)) for two or more columns of labels, or "
    "(1 | mm(a, b, weights=(wa, wb))) with a weight for each. Unlike in brms, the weights are used as they are. "
    "Only intercepts vary: for a slope in x, use weights=(wa * x, wb * x)."
)
_FUNCTIONS = {
    "ar AR AR1 ar1 car1 ou corAR1 corCAR1 cor_ar": (
        "For residuals that correlate over time, add ar1(time | g). For ar1(row):ar1(col), add grid(row, col)."
    ),
    "corExp": "For residuals that correlate over time, add ar1(time | g), and in space, gp(x, y, nu=0.5).",
    "arma ma corARMA cor_arma cor_ma toep toeph ad adh": (
        "The serial structures are ar1(time | g), and us(visit | g) for any covariance over a few visits."
    ),
    "ar1h": "For AR(1) residuals with an sd for each visit, add ar1(time | g) + sigma(C(time)).",
    "us unstr un corSymm corNatural": "For any covariance over the visits, add us(visit | g).",
    "cs cosy csh corCompSymm": "For equal correlations within a group, add (1 | g).",
    "sigma varIdent varExp varPower varComb varConstPower": (
        "For a residual sd by group or covariate, add sigma(f), sigma(x) for varExp or sigma(log(x)) for varPower."
    ),
    "se resp_se": 'Give known standard errors beside the formula, as se="column" (--se on the command line).',
    "weights varFixed": 'Give known weights beside the formula, as weights="column" (--weights on the command line).',
    "fcor vcalc": "Give a known covariance of the errors beside the formula, as error_covariance=V.",
    "ns rcs nsk splines.ns": (
        f'For a natural spline write cr(x, df=4, constraints="center"), or to learn its smoothness {_SMOOTH}.'
    ),
    "s pspline ps pb lo loess smooth": f"For a curve whose smoothness is learned, add {_SMOOTH}.",
    "te ti t2": (
        "A smooth has one variable or two. For a surface add s(x, z), or s(scale(x), scale(z)) if their units differ. "
        "It holds both main effects. For those alone, add s(x) + s(z)."
    ),
    "gr": 'Write (1 | g), and give its known covariance as covariances={"g": K}.',
    "cbind mvbind": (
        "A model has one normal outcome. For several, stack them in one column and add us(trait | id). "
        "Counts of successes and failures need a binomial model, which is not fitted here. Predictors are joined by +."
    ),
    "Surv cens trunc trials": "For a censored outcome, use sample(template='censored'). Truncation is not fitted.",
    "gp hsgp HSGP spde matern Matern mat mtrn exp_cov gau sp_exp corGaus corSpher corLin corRatio corMatern": (
        "For effects that correlate in space, add gp(x, y), with nu=0.5 for the exponential correlation and k=20 for "
        "many sites."
    ),
    "car sar icar bym bym2 besag mrf adjacency": (
        'For areas on a map, write (1 | area) and give covariances={"area": ms.neighbours(pairs)}.'
    ),
    "grid ar1v ar1xar1 AR1xAR1 spl2Da SAP PSANOVA": (
        "For AR(1) by AR(1) in a field, add grid(row, col), or grid(row, col | trial)."
    ),
    "rw rw1 rw2 RW RW1 RW2 crw2": "For a random walk add rw(time), and for an integrated one rw(time, order=2).",
    "vm ped ainverse giv vsr animal": (
        'For relatives, write (1 | id) and give covariances={"id": ms.genetics.pedigree(table)}.'
    ),
    "corBrownian corPagel phylo propto": (
        'For a phylogeny, write (1 | species) and give covariances={"species": ms.genetics.read_tree(path)}.'
    ),
    "f": (
        'For INLA\'s f(), write (1 | g) for "iid", rw(time) for "rw1", rw(time, order=2) for "rw2", and gp(x, y) for '
        'an SPDE. For "besag", write (1 | area) and give covariances={"area": ms.neighbours(pairs)}.'
    ),
    "mm mmc": MEMBERSHIP,
    "me mi": "Predictors are taken as exact, and rows with a missing value are dropped. Write the column alone.",
    "mo ordered": "For ordered levels write C(f, Poly), or C(f, Diff) for the steps between them.",
    "relevel": 'For another reference level, write C(f, Treatment("v")).',
    "interaction": "For the combinations of two factors, write f:h.",
    "Error": "For error strata, add group terms such as (1 | block/plot).",
    "diag pdDiag": "For effects that are independent within a group, add (1 + x || g).",
}
_HINTS = {name: hint for names, hint in _FUNCTIONS.items() for name in names.split()}
_SYNONYMS = {"pmin": "minimum", "pmax": "maximum", "ceiling": "ceil", "qlogis": "logit", "ln": "log"}
_SYNONYMS |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
OWN_TERMS = ("sigma", "ar1", "us", "s", "gp", "grid", "rw")


LEAST_LIKENESS = 0.8
"""difflib's ratio, above which one name is taken for a slip of another. It caught all of 11 trial slips, and 4 of 17
names of other functions. At 0.6 it caught 8 of those, and at 0.9 only 5 of the slips."""


def hint(function: str) -> str | None:
    own = f"{function}(...) is a term of its own, and cannot be crossed, bracketed or part of a calculation. "
    return own * (function in OWN_TERMS) + _HINTS[function] if function in _HINTS else None


def correction(function: str, known: Iterable[str]) -> str:
    """A sentence that names the function that was probably meant, with a leading space, or nothing.

    Only a slip of the keyboard counts. Function names are short, so most that merely look alike are unrelated.
    """
    if function in _SYNONYMS:
        return f" Did you mean {_SYNONYMS[function]!r}?"
    spelled = {name.casefold(): name for name in known}
    typed = function.casefold()
    longer = [name for name in spelled if len(name) > 2]
    swaps = {typed[:i] + typed[i + 1] + typed[i] + typed[i + 2 :] for i in range(len(typed) - 1)}
    slips = [name for name in (typed, *sorted(swaps.intersection(longer))) if name in spelled]
    # A name that adds to the front of ours, as cumsum does to sum, is another function.
    near = [name for name in difflib.get_close_matches(typed, longer, cutoff=LEAST_LIKENESS) if name[0] == typed[0]]
    return next((f" Did you mean {spelled[name]!r}?" for name in [*slips, *near]), "")


def refuse_additions(left: Node) -> None:
    """brms writes what is known of the outcome after a bar, as in y | se(s)."""
    if left.kind == "|":
        hints = [_HINTS[node.text] for node in left.args[1].walk() if node.calls(*_HINTS)]
        raise InputError(f"The outcome cannot be {left}. {' '.join(hints) or f'For a logical or, write I({left}).'}")
