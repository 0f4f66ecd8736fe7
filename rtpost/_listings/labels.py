"""Labels for cells and boundary facets, from the groups that they belong to."""

from collections.abc import Iterable, Mapping

import numpy as np

from rtpost._mesh.names import Group


def labelled(
    count: int, members: Mapping[int, np.ndarray], names: Mapping[int, str]
) -> tuple[np.ndarray, tuple[Group, ...]]:
    """A label for each of `count` items, and the groups, whose `members` are given by number.

    Items share a label if they are in the same groups, so no group has that of an item in none.
    """
    labels = np.zeros(count, np.int64)
    unused = 1
    for items in members.values():
        earlier, split = np.unique(labels[items], return_inverse=True)
        labels[items] = unused + split
        unused += len(earlier)
    labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    groups = tuple(
        Group(number, names.get(number), tuple(np.unique(labels[members[number]]).tolist()))
        for number in sorted(members)
    )
    return labels, groups


def partly_inside_notes(groups: Iterable[Group], inside: Iterable[int]) -> tuple[str, ...]:
    """A note on each boundary whose number is among those of the groups with interior facets."""
    numbers = set(inside)
    return tuple(
        f"The group {str(group)!r} lies partly inside the domain. "
        "Boundary conditions apply only to its part on the boundary."
        for group in groups
        if group.labels and group.number in numbers
    )
