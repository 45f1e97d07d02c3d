"""Stacks of rows, compressed to an R factor or, where that is safe and much quicker, to a Gram matrix."""

from functools import reduce

import numpy as np

from marginalstan.linalg.arrays import Array, r_factor


def compress(rows: list[Array], squared: bool) -> Array:
    """The R factor of the parts stacked on each other, or their Gram matrix if `squared`.

    Each part is (node, row, column). A part with a single node serves all the nodes.
    """
    if squared:
        return reduce(np.add, (part.mT @ part for part in rows))
    nodes = max(len(part) for part in rows)
    height = sum(part.shape[1] for part in rows)
    width = rows[0].shape[2]
    # The stack is built transposed, so that each column is contiguous, as LAPACK wants.
    transposed = [np.broadcast_to(part.mT, (nodes, width, part.shape[1])) for part in rows]
    stacked = np.empty((nodes, width, height))
    np.concatenate(transposed, axis=2, out=stacked)
    return r_factor(stacked.mT)
