"""A coefficient's entries by region, arranged so that many regions cost no more than a few.

A *piece* is a set of regions that are evaluated together. A region with a formula or a function is
a piece of its own. Regions with only numbers share pieces, whose entries are `RegionNumbers`.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from rtpost._coefficients.sites import RegionNumbers
from rtpost._mesh.layout import rows_by_key

type Region = tuple[list[int] | None, np.ndarray]  # its cell labels, or None for all; its entries


class RegionEntries:
    """The `regions` of one coefficient, and the array of entries of each of their `pieces`.

    The pieces are the same on all ranks. `dtype` is that of all the numbers among the entries.
    """

    def __init__(self, regions: Sequence[Region]) -> None:
        self.regions = regions
        members = defaultdict(list)
        for index, (_, entries) in enumerate(regions):
            members[_pattern(entries) or index].append(index)
        # Labels of no region, and those beyond the last, have the index len(regions).
        count = max((max(labels) for labels, _ in regions if labels), default=0) + 2
        region_of_label = np.full(count, len(regions))
        for index, (labels, _) in enumerate(regions):
            region_of_label[slice(None) if labels is None else labels] = index
        pieces, places = np.full(len(regions) + 1, len(members)), np.zeros(len(regions) + 1, int)
        for piece, own in enumerate(members.values()):
            pieces[own], places[own] = piece, range(len(own))
        self._piece_of_label, places = pieces[region_of_label], places[region_of_label]
        self.pieces = [_merged([regions[i][1] for i in own], places) for own in members.values()]
        numbers = (one for _, entries in regions for one in entries.flat)
        self.dtype = complex if any(isinstance(one, complex) for one in numbers) else float

    def split(self, labels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each piece, the indices of those cell `labels` that belong to it, and its entries."""
        rows = dict(rows_by_key(self._piece_of_label.take(labels, mode="clip")))
        for piece, entries in enumerate(self.pieces):
            yield rows.get(piece, np.empty(0, int)), entries


def _pattern(entries: np.ndarray) -> Hashable:
    """The shape of the `entries`, and which are 0 or complex; or None if not all are numbers.

    Regions share a piece only if these agree, so that the form of its entries still shows where a
    coefficient vanishes, is diagonal or is real.
    """
    if any(map(callable, entries.flat)):
        return None
    return entries.shape, *((one == 0, isinstance(one, complex)) for one in entries.flat)


def _merged(members: list[np.ndarray], places: np.ndarray) -> np.ndarray:
    """The entries of a piece, from those of its `members` and each label's place among them."""
    merged = members[0].copy()
    for index in np.ndindex(merged.shape):
        values = [entries[index] for entries in members]
        if values.count(values[0]) < len(values):
            merged[index] = RegionNumbers(np.array(values), places)
    return merged
