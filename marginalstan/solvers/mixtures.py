"""Normal distributions held as columns, and mixtures of them."""

from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array, Index, r_factor


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs of neighbouring nodes that share a value, and so share work."""

    first: Index
    of: Index
    """Each node's run."""

    @classmethod
    def find(cls, factors: list[Array], nodes: int, share: bool = True) -> "Runs":
        starts = np.full(nodes, not share)
        starts[0] = True
        for factor in factors if share else ():
            starts[1:] |= (factor[1:] != factor[:-1]).any(axis=(1, 2))
        return cls(np.flatnonzero(starts), np.cumsum(starts) - 1)

    @property
    def trivial(self) -> bool:
        return len(self.first) == len(self.of)

    def expand(self, values: Array) -> Array:
        return values if self.trivial else values[self.of]

    def total(self, weight: Array) -> Array:
        return np.add.reduceat(weight, self.first)

    def mean(self, values: Array, weight: Array) -> Array:
        share = weight / self.total(weight)[self.of]
        return np.add.reduceat((values.T * share).T, self.first)

    def mix(self, columns: Array, weight: Array) -> Array:
        """From (node, value, column) to (run, value, more columns): the law of total covariance."""
        if self.trivial:
            return columns
        mean, root = self.mean(columns[:, :, 0], weight), columns.transpose(0, 2, 1).copy()
        root[:, 0] -= mean[self.of]
        root *= np.sqrt(weight / self.total(weight)[self.of])[:, None, None]
        place = np.arange(len(self.of)) - self.first[self.of]
        padded = np.zeros((len(self.first), place.max() + 1, *root.shape[1:]))
        padded[self.of, place] = root
        return np.concatenate([mean[:, :, None], padded.reshape(len(mean), -1, mean.shape[1]).mT], axis=2)


def fewer(columns: Array) -> Array:
    """The same distributions in as few columns as they need, where that saves much. The last value is constant."""
    nodes, size, count = columns.shape
    if count <= 1.5 * size:
        return columns
    smaller = np.zeros((nodes, size, size))
    smaller[:, :, 0] = columns[:, :, 0]
    smaller[:, :-1, 1:] = r_factor(columns[:, :-1, 1:].mT).mT
    return smaller


@dataclass(frozen=True, eq=False)
class Effects:
    """One block's latent values over a mixture, shaped (value, component, column)."""

    columns: Array
    weight: Array
    own: Array | None = None
    """A further variance for each value, independent of all else: (value, component)."""
    local: tuple[tuple[slice, Index], ...] = ()
    """Columns that join two levels only if they have the same entry in the index."""
