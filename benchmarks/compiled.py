"""The compiled Python packages that give a mixed model's point estimate: GPBoost, mixedlm-rs and mixedlm.

Each runs at its defaults, in a process of its own, so that one that is slow on a model can be stopped.
"""

import importlib
import multiprocessing
import re
import warnings
from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd

from benchmarks.measure import REPEAT_SECONDS, quickest


@dataclass(frozen=True)
class Estimate:
    seconds: float
    sigma: float


class OtherModelError(Exception):
    """The peer has no way to state this model."""


def split(formula):
    """The formula without its group terms, and the columns and the grouping factor of each such term."""
    pieces = [""]
    for piece in formula.split(" + "):
        is_open = pieces[-1].count("(") > pieces[-1].count(")")
        if is_open:
            pieces[-1] += " + " + piece
        else:
            pieces.append(piece)
    fixed = " + ".join(piece for piece in pieces[1:] if "|" not in piece)
    groups = [tuple(piece[1:-1].split(" | ")) for piece in pieces if "|" in piece]
    return fixed, groups


def in_python(formula, frame):
    """The formula with Python's powers and names, and the complete rows of the columns that it uses."""
    words = set(re.findall(r"[\w.]+", formula))
    names = {column: column.replace(".", "_") + "_" for column in frame if column in words}  # `yield` is a keyword
    formula = re.sub(r"[\w.]+", lambda word: names.get(word[0], word[0]), formula)
    return formula.replace("^", "**"), frame[list(names)].rename(columns=names).dropna()


def by_gpboost(formula, frame):
    """GPBoost's slopes cannot correlate with its intercepts, so it takes only varying intercepts."""
    import gpboost

    fixed, groups = split(formula)
    if any(columns != "1" for columns, _ in groups):
        raise OtherModelError
    factors = []
    for _, factor in groups:
        nest = factor.split("/")
        factors += [frame.groupby(nest[: depth + 1]).ngroup() for depth in range(len(nest))]
    y, X = formulaic.model_matrix(fixed, frame, output="numpy")
    model = gpboost.GPModel(group_data=np.column_stack(factors))
    model.fit(np.ravel(y), np.asarray(X))
    residual_variance = np.ravel(model.get_cov_pars(format_pandas=False))[0]
    return np.sqrt(residual_variance)


def by_mixedlm_rs(formula, frame):
    """mixedlm-rs takes one grouping factor."""
    import mixedlm_rs

    fixed, groups = split(formula)
    columns, factor = groups[0]
    if len(groups) > 1 or factor not in frame:
        raise OtherModelError
    return np.sqrt(mixedlm_rs.mixedlm(fixed, frame, groups=factor, re_formula=f"~{columns}").fit().scale)


def by_mixedlm(formula, frame):
    import mixedlm

    return mixedlm.lmer(formula, frame).sigma


PEERS = {"GPBoost": by_gpboost, "mixedlm-rs": by_mixedlm_rs, "mixedlm": by_mixedlm}


def _estimate(peer, formula, frame):
    formula, frame = in_python(formula, frame)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds, sigma = quickest(lambda _: PEERS[peer](formula, frame))
    return Estimate(seconds, float(sigma))


class Peer:
    """One package, in a process that stays warm from model to model."""

    def __init__(self, name):
        importlib.import_module(name.lower().replace("-", "_"))  # A missing peer would flatter our ratios.
        self.name = name
        self._pool = None

    def estimate(self, formula, frame, seconds_to_beat):
        """The estimate, or the reason that there is none. A peer that takes twice the time to beat is stopped."""
        if self._pool is None:
            self._pool = multiprocessing.get_context("spawn").Pool(1)
            small = pd.DataFrame({"y": np.sin(np.arange(30)), "g": np.arange(30) // 5})
            self._pool.apply(_estimate, (self.name, "y ~ 1 + (1 | g)", small))
        limit = REPEAT_SECONDS + 2 * seconds_to_beat
        try:
            return self._pool.apply_async(_estimate, (self.name, formula, frame)).get(limit)
        except multiprocessing.TimeoutError:
            self.close()
            return f"stopped at {limit:.0f} s"
        except OtherModelError:
            return ""
        except Exception as error:
            return f"failed: {type(error).__name__}"

    def close(self):
        if self._pool is not None:
            self._pool.terminate()
            self._pool = None
