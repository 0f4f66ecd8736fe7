"""Slices of the cells whose arrays fit in the cache."""

from collections.abc import Iterator

_BATCH_ENTRIES = 2**17  # a batch's largest array stays in cache


def batches(cells: int, entries_per_cell: int, least: int = 32) -> Iterator[slice]:
    """Consecutive slices that cover `cells` cells, each of at `least` so many."""
    step = max(_BATCH_ENTRIES // entries_per_cell, least)
    for start in range(0, cells, step):
        yield slice(start, min(start + step, cells))
