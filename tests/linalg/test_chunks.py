"""Chunks cover their items once, and keep to the budget unless a floor overrides it."""

from marginalstan.linalg.chunks import chunk_size, chunks


def test_chunks_cover_the_items_within_the_budget():
    assert chunks(7, cells_each=30, budget=100) == [slice(0, 3), slice(3, 6), slice(6, 7)]
    assert chunks(0, cells_each=30) == []


def test_a_chunk_is_never_empty():
    assert chunk_size(1000, budget=100) == 1
    assert chunk_size(1000, budget=100, least=16) == 16
    assert chunk_size(0, budget=100) == 100
