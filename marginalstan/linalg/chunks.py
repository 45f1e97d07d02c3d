"""How to cut a long job into chunks, so that its temporary arrays stay small. A cell is one number of an array."""

CHUNK_CELLS = 2**17
"""The budget for work that does little arithmetic on each cell. It is 1 MB of doubles, which a core's cache holds."""

LARGE_CHUNK_CELLS = 2**23
"""The budget for factorisations and matrix products, which gain from large pieces. It is 64 MB of doubles, so that a
few copies in each of several threads fit in any laptop's memory."""


def chunk_size(cells_each: int, budget: int = LARGE_CHUNK_CELLS, least: int = 1) -> int:
    """How many items fit in `budget` cells if each takes `cells_each`, and no fewer than `least`."""
    return max(budget // max(cells_each, 1), least)


def chunks(count: int, cells_each: int, budget: int = LARGE_CHUNK_CELLS, least: int = 1) -> list[slice]:
    """Slices of `chunk_size` items that cover `count` items in order. The last may be shorter."""
    size = chunk_size(cells_each, budget, least)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
