"""The noise: how far each row lies from its fitted value."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.spec.error_covariance import CovarianceLike, split_covariance
from marginalstan.spec.matrix import row_values
from marginalstan.spec.precision import Structure
from marginalstan.spec.priors import Array, Scale, checked_scale
from marginalstan.spec.residuals import Correlation, Residual
from marginalstan.spec.row_error import Place, by_position
from marginalstan.spec.sigma import Sigma


@dataclass(frozen=True, eq=False)
class Noise:
    """Row i has sd sigma / √weights[i], or se[i], unless a structure says more. A sigma of None is the default."""

    sigma: Scale | None = None
    weights: Array | None = None
    se: Array | None = None
    structure: Structure | None = None
    """None for independent rows with known weights."""

    @property
    def has_sigma(self) -> bool:
        return self.se is None

    @property
    def learns_sigma(self) -> bool:
        return self.has_sigma and not isinstance(self.sigma, float)

    @property
    def scale(self) -> Scale:
        """The sd of a row once it is multiplied by its root weight. The default must have been filled in."""
        return self.sigma or 1.0

    @cached_property
    def root_weight(self) -> Array | None:
        if self.se is not None:
            return 1 / self.se
        return None if self.weights is None else np.sqrt(self.weights)

    @property
    def known_sd(self) -> float:
        """The median row's sd, if that is known, and otherwise 0."""
        if self.learns_sigma:
            return 0.0
        sigma = self.sigma if isinstance(self.sigma, float) else 1.0
        return sigma if self.root_weight is None else float(np.median(sigma / self.root_weight))

    def notes(self) -> list[str]:
        """What a formula does not show."""
        if self.structure and self.structure.correlation and self.structure.correlation.is_known:
            return ["error_covariance"]
        return [name for name in ("weights", "se") if getattr(self, name) is not None]


def listed_residuals(residuals: Residual | Sequence[Residual] | None) -> Sequence[Residual]:
    if residuals is None:
        return []
    parts = [residuals] if isinstance(residuals, Residual) else residuals
    if not isinstance(parts, Sequence) or not all(isinstance(part, Residual) for part in parts):
        raise InputError("residuals must be a list of Sigma, AR1 or Unstructured, such as [AR1(time, subject)].")
    return parts


def _structure(parts: Sequence[Residual], n: int, has_se: bool, place: Place) -> Structure | None:
    sigmas = [part for part in parts if isinstance(part, Sigma)]
    correlations = [part for part in parts if isinstance(part, Correlation)]
    if len(sigmas) > 1:
        raise InputError("The residual sd is described twice. Put all its columns in one, as in sigma(f + z).")
    if len(correlations) > 1:
        raise InputError(
            f"{correlations[0]!r} and {correlations[1]!r} each state the residuals' correlation in full, so they "
            "cannot be combined. Keep one, and describe other dependence with a group term."
        )
    for part in parts:
        if part.n != n:
            raise InputError(f"{part!r} has {part.n} rows, but y has {n}. They must agree.")
        if has_se and part.learns_sds:
            raise InputError(
                f"se states each row's sd, so it cannot be combined with {part!r}, which learns them. "
                "If the sds are known only up to a factor, give weights = 1 / se**2."
            )
    sigma = next(iter(sigmas), None)
    correlation = next(iter(correlations), None)
    if correlation is not None:
        correlation.check(place)
        sigma = correlation.with_sds(sigma)
    if sigma is not None:
        sigma.check(place)
    return Structure.of(sigma, correlation) if parts else None


def checked_noise(
    rows: pd.Index,
    sigma: Any,
    weights: Any,
    se: Any,
    residuals: Sequence[Residual] = (),
    error_covariance: CovarianceLike | None = None,
    place: Place = by_position,
    kept: NDArray[np.bool_] | None = None,
) -> Noise:
    """`kept` marks the rows that are left of a table, which `error_covariance` describes whole."""
    n = len(rows)
    if error_covariance is not None:
        given = [name for name, value in (("sigma", sigma), ("weights", weights), ("se", se)) if value is not None]
        if others := [*given, *residuals]:
            raise InputError(f"error_covariance states the noise in full, so it cannot be combined with {others[0]}.")
        known, correlation = split_covariance(error_covariance, rows, place, kept)
        return Noise(se=known, structure=_structure([correlation] if correlation else [], n, True, place))
    if se is not None and (sigma is not None or weights is not None):
        raise InputError("se states each row's noise in full, so it cannot be combined with sigma or weights.")
    return Noise(
        checked_scale(sigma, "sigma"),
        None if weights is None else row_values(weights, n, "weights", positive=True),
        None if se is None else row_values(se, n, "se", positive=True),
        _structure(residuals, n, se is not None, place),
    )
