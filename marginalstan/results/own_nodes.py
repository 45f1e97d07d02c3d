"""The values of a term's own parameters at which a result has to factor the term's covariance."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.results.effects import own_values
from marginalstan.results.noise import Draws
from marginalstan.spec import Term
from marginalstan.spec.variables import Names

SPACING = 0.1
"""Between nodes, in the log of a length. A cubic through four of them errs by at most 0.024 × 0.1⁴ = 2.4e-6 times the
fourth derivative, which is far below the Monte Carlo error of any number of draws that fits in memory."""


@dataclass(frozen=True, eq=False)
class OwnNode:
    """A draw's result is the sum, over the nodes that serve it, of its share times the result at the node."""

    value: Mapping[str, Array]
    draws: Index | slice
    shares: Array
    """One for each of those draws, or one for all."""


def own_nodes(term: Term, names: Names, draws: Draws) -> Iterator[OwnNode]:
    """One node if the term learns nothing, and otherwise one for each draw, or a few dozen lengths if that is fewer."""
    values, count = own_values(term, names, draws)
    if term.is_smooth_in_length and len(nodes := _interpolating(values["length"][:, 0])) < count:
        yield from nodes
        return
    for i in range(count):
        value = {name: own[i] for name, own in values.items()}
        yield OwnNode(value, slice(None) if count == 1 else slice(i, i + 1), np.ones(1))


def _interpolating(lengths: Array) -> list[OwnNode]:
    """Each draw is served by the two nodes on either side of it, with the weights of Lagrange's cubic."""
    position = np.log(lengths) / SPACING
    below = np.floor(position).astype(int)
    offsets = np.arange(-1, 3)
    shares = np.vander(position - below, len(offsets)) @ np.linalg.inv(np.vander(offsets))
    serving = below[:, None] + offsets
    nodes = []
    for node in np.unique(serving):
        served, which = np.nonzero(serving == node)
        nodes.append(OwnNode({"length": np.exp([node * SPACING])}, served, shares[served, which]))
    return nodes
