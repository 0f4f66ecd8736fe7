"""The names and numbers of a mesh's regions or boundaries.

Groups may overlap, so a cell or facet carries one integer label that stands for a set of groups.
"""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from rtpost._errors import unknown_name

INTERIOR = -1  # the label of a facet between two cells


@dataclass(frozen=True)
class Group:
    """A physical group, and the labels of the cells or boundary facets that belong to it.

    A group of facets that lies wholly inside the domain has no labels.
    """

    number: int
    name: str | None
    labels: tuple[int, ...]

    def __str__(self) -> str:
        return self.name or str(self.number)


@dataclass(frozen=True)
class Period:
    """Boundary facets with the labels `images` are ones with the labels `sources`, moved."""

    sources: tuple[int, ...]
    images: tuple[int, ...]
    shift: tuple[float, ...]
    names: str  # of the two sides, for messages

    @property
    def labels(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The sources and the images."""
        return self.sources, self.images


def numbered(names: Iterable[str | None]) -> tuple[Group, ...]:
    """A group for each of the `names`, with numbers from 1 and labels from 0."""
    return tuple(Group(label + 1, name, (label,)) for label, name in enumerate(names))


def find_groups(groups: tuple[Group, ...], key: str | int, kind: str) -> list[Group]:
    """The groups that `key` means: by exact name, else by number, else by name in any case."""
    text = unicodedata.normalize("NFC", str(key))
    names = [unicodedata.normalize("NFC", group.name or "") for group in groups]
    for matches in (
        [bool(name) and name == text for name in names],
        [str(group.number) == text.strip() for group in groups],
        [bool(name) and name.strip().casefold() == text.strip().casefold() for name in names],
    ):
        if any(matches):
            return [group for group, match in zip(groups, matches, strict=True) if match]
    raise unknown_name(kind, key, map(str, groups))
