"""What other tools' spellings are called here."""

from marginalstan.errors import InputError
from marginalstan.formula.tree import Node

_SMOOTH = "s(x), or s(x, k=20, by=f)"
_FUNCTIONS = {
    "ar AR AR1 ar1 car1 ou corAR1 corCAR1 cor_ar corExp": "For residuals that correlate over time, add ar1(time | g).",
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
    "s pspline ps pb lo loess gp hsgp smooth": f"For a curve whose smoothness is learned, add {_SMOOTH}.",
    "te ti t2": (
        "A smooth has one variable: add s(x) + s(z), s(x, by=f), or for a surface pooled(cr(x, df=5):cr(z, df=5))."
    ),
    "gr": 'Write (1 | g), and give its known covariance as covariances={"g": K}.',
    "diag pdDiag": "For effects that are independent within a group, add (1 + x || g).",
}
_HINTS = {name: hint for names, hint in _FUNCTIONS.items() for name in names.split()}
OWN_TERMS = ("sigma", "ar1", "us", "s")


def hint(function: str) -> str | None:
    own = f"{function}(...) is a term of its own, and cannot be crossed, bracketed or part of a calculation. "
    return own * (function in OWN_TERMS) + _HINTS[function] if function in _HINTS else None


def refuse_additions(left: Node) -> None:
    """brms writes what is known of the outcome after a bar, as in y | se(s)."""
    if left.kind == "|":
        hints = [_HINTS[node.text] for node in left.args[1].walk() if node.calls(*_HINTS)]
        raise InputError(f"The outcome cannot be {left}. {' '.join(hints) or f'For a logical or, write I({left}).'}")
