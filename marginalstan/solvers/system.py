"""Stacks of rows, compressed to an R factor or, where that is safe and much quicker, to a Gram matrix."""

from functools import reduce

import numpy as np

from marginalstan.linalg.arrays import Array, r_factor


def compress(rows: list[Array], squared: bool) -> Array:
    """Each item is (node, row, column), with one node or all of them."""
    if squared:
        return reduce(np.add, (part.mT @ part for part in rows))
    nodes = max(len(part) for part in rows)
    stacked = np.empty((nodes, rows[0].shape[2], sum(part.shape[1] for part in rows)))
    np.concatenate([np.broadcast_to(part.mT, (nodes, *part.mT.shape[1:])) for part in rows], axis=2, out=stacked)
    return r_factor(stacked.mT)
