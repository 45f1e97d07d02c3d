"""Every function and operator that a formula may use. Nothing else can be reached from one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from marginalstan.errors import InputError

MAX_BASIS = 1000
"""The most columns of a polynomial or spline. It is a chosen limit, which guards the memory."""

LOGIC: dict[str, Callable[..., Any]] = {"&": np.logical_and, "|": np.logical_or, "==": np.equal, "!=": np.not_equal}
LOGIC |= {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
LOGIC |= {"u!": np.logical_not, "u~": np.logical_not}
OPERATORS = LOGIC | {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "%%": np.mod}
OPERATORS |= {"%": np.mod, "%/%": np.floor_divide, "//": np.floor_divide, "u-": np.negative, "u+": np.positive}

_UFUNCS = (
    *("abs", "absolute", "sign", "sqrt", "cbrt", "square", "power", "floor", "ceil", "minimum", "maximum"),
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
)

MATHS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), getattr(np, name).nin) for name in _UFUNCS},
    "I": (np.positive, 1),
    "exp10": (special.exp10, 1),
    "logit": (special.logit, 1),
    "round": (np.rint, 1),
    "clip": (np.clip, 3),
    "where": (np.where, 3),
    "ifelse": (np.where, 3),
}
"""Functions of one row at a time, with the number of their arguments."""

CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "True": True, "TRUE": True, "False": False, "FALSE": False}

_SUMMARIES: dict[str, Callable[[Any], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "std": np.std,
    "sd": partial(np.std, ddof=1),
}
TRANSFORMS = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", *_SUMMARIES)
"""Functions that learn something from the whole fitted column."""

FACTORS = ("C", "factor", "as.factor")
CONTRASTS = {
    **{f"contr.{name}": name for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")},
    **{name.title(): name for name in ("treatment", "sum", "helmert", "diff", "poly")},
}


def transform(name: str, x: Any, args: list[Any], options: dict[str, Any], state: dict[str, Any]) -> Any:
    """Apply a transform. It learns from x if `state` is empty, and keeps what it learns there."""
    if name in _SUMMARIES:
        if args or options:
            raise TypeError(f"{name} takes one argument")
        return state.setdefault("value", _SUMMARIES[name](x))
    from formulaic.transforms import TRANSFORMS as LIBRARY

    if name in ("poly", "bs", "cr", "cs", "cc"):
        sizes = [*args[: 3 if name == "bs" else 1], *(options.get(key) for key in ("df", "degree", "knots"))]
        for size in sizes:
            if (len(size) if isinstance(size, list | tuple) else size or 0) > MAX_BASIS:
                raise InputError(f"a basis may have at most {MAX_BASIS:,} columns")
    if name == "poly" and not state and (args[0] if args else options.get("degree", 1)) >= len(np.unique(x)):
        raise InputError("the degree must be less than the number of distinct values")
    state["learned"] = True
    function: Any = LIBRARY[name]
    return function(x, *args, _state=state, **options)


def contrasts(name: str, args: list[Any], options: dict[str, Any]) -> Any:
    from formulaic.transforms import ContrastsRegistry

    return getattr(ContrastsRegistry, name)(*args, **options)
