"""Normal distributions held as columns, and mixtures of them."""

from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array, Index, r_factor


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs of neighbouring nodes that share a value, and so share work."""

    first: Index
    """Each run's first node."""
    of: Index
    """Each node's run."""

    @classmethod
    def find(cls, factors: list[Array], nodes: int, share: bool = True) -> "Runs":
        """A run starts wherever any factor changes. Without `share`, each node is a run of its own."""
        starts = np.full(nodes, not share)
        starts[0] = True
        for factor in factors if share else ():
            starts[1:] |= (factor[1:] != factor[:-1]).any(axis=(1, 2))
        return cls(np.flatnonzero(starts), np.cumsum(starts) - 1)

    @property
    def trivial(self) -> bool:
        """Whether each node is a run of its own."""
        return len(self.first) == len(self.of)

    def expand(self, values: Array) -> Array:
        """From an array by run to one by node."""
        return values if self.trivial else values[self.of]

    def total(self, weight: Array) -> Array:
        """The sum over each run's nodes."""
        return np.add.reduceat(weight, self.first)

    def mean(self, values: Array, weight: Array) -> Array:
        """The weighted mean over each run's nodes, which are the first axis."""
        share = weight / self.total(weight)[self.of]
        return np.add.reduceat((values.T * share).T, self.first)

    def mix(self, columns: Array, weight: Array) -> Array:
        """From (node, value, column) to (run, value, more columns): the law of total covariance."""
        if self.trivial:
            return columns
        mean = self.mean(columns[:, :, 0], weight)

        # A node adds its own root and its mean's distance from the run's, each times the root of its share.
        root = columns.transpose(0, 2, 1).copy()
        root[:, 0] -= mean[self.of]
        root *= np.sqrt(weight / self.total(weight)[self.of])[:, None, None]

        # Put each run's roots side by side. Shorter runs are padded with zeros.
        place_in_run = np.arange(len(self.of)) - self.first[self.of]
        padded = np.zeros((len(self.first), place_in_run.max() + 1, *root.shape[1:]))
        padded[self.of, place_in_run] = root
        run_root = padded.reshape(len(mean), -1, mean.shape[1]).mT
        return np.concatenate([mean[:, :, None], run_root], axis=2)


def fewer(columns: Array) -> Array:
    """The same distributions, as (node, value, column), with each root made square by a QR factorisation.

    The last value must be a constant, as the outcome's -1 is. If few columns would be saved, nothing is done.
    """
    nodes, size, count = columns.shape
    if 2 * count <= 3 * size:  # a factorisation that removed under a third of the columns would save little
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
    """Columns that stand for a separate random variable in each level of a tier, with each level's ancestor there.

    They add to the covariance of two levels only if those have the same ancestor.
    """
