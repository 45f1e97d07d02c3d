"""The noise: how far each row lies from its fitted value."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from marginalstan.errors import InputError
from marginalstan.spec.matrix import row_values
from marginalstan.spec.priors import Array, Scale, checked_scale


@dataclass(frozen=True, eq=False)
class Noise:
    """Row i has sd sigma / √weights[i], or se[i]. A sigma of None stands for the default prior."""

    sigma: Scale | None = None
    weights: Array | None = None
    se: Array | None = None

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
        return 1 / self.se if self.se is not None else None if self.weights is None else np.sqrt(self.weights)

    @property
    def known_sd(self) -> float:
        """The median row's sd, if that is known, and otherwise 0."""
        if self.learns_sigma:
            return 0.0
        sigma = self.sigma if isinstance(self.sigma, float) else 1.0
        return sigma if self.root_weight is None else float(np.median(sigma / self.root_weight))

    def notes(self) -> list[str]:
        return [name for name in ("weights", "se") if getattr(self, name) is not None]


def checked_noise(n: int, sigma: Any, weights: Any, se: Any) -> Noise:
    if se is not None and (sigma is not None or weights is not None):
        raise InputError("se states each row's noise in full, so it cannot be combined with sigma or weights.")
    return Noise(
        checked_scale(sigma, "sigma"),
        None if weights is None else row_values(weights, n, "weights", positive=True),
        None if se is None else row_values(se, n, "se", positive=True),
    )
