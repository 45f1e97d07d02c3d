"""A basis of periodic curves in which independent coefficients penalise the integral of f''² over one period."""

from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array
from marginalstan.spec.parameters import State


def _waves(x: Array, period: float, harmonics: int) -> Array:
    """A sine and a cosine for each harmonic j. Their second derivatives grow as j², so they are divided by that."""
    j = np.arange(1, harmonics + 1)
    angles = np.outer(2 * np.pi * np.mod(x / period, 1), j)
    pairs = np.stack([np.sin(angles) / j**2, np.cos(angles) / j**2], axis=2)
    return pairs.reshape(len(x), 2 * harmonics)


@dataclass(frozen=True, eq=False)
class Cycle:
    """Waves, from the longest on. On the fitted rows each averages 0, and together they have a mean square of 1."""

    period: float
    means: Array
    size: float
    lines = ()

    @classmethod
    def fitted(cls, x: Array, period: float, harmonics: int) -> "Cycle":
        waves = _waves(x, period, harmonics)
        return cls(period, waves.mean(axis=0), float(np.sqrt(waves.var(axis=0).sum())))

    @property
    def curves(self) -> int:
        return len(self.means)

    @property
    def note(self) -> str:
        return f"period {self.period:g}"

    def __call__(self, x: Array) -> Array:
        return (_waves(x, self.period, self.curves // 2) - self.means) / self.size

    def state(self) -> dict[str, Array]:
        return {"period": np.array([self.period]), "means": self.means, "size": np.array([self.size])}

    @classmethod
    def from_state(cls, state: State) -> "Cycle":
        return cls(float(state["period"][0]), state["means"], float(state["size"][0]))
