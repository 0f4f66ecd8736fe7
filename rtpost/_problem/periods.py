"""The pairs of periodic sides that conditions name, and the shifts between them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rtpost._errors import InputError
from rtpost._mesh.domain import Domain, corners, layout_of
from rtpost._mesh.names import INTERIOR, Period, find_groups
from rtpost._mesh.simplices import facet_vertices, inward_normals, place
from rtpost._parallel import gathered
from rtpost._problem.conditions import Condition

_PARALLEL = 1e-6  # the most that two unit normals of one direction differ by


def periods_of(
    domain: Domain, conditions: Mapping[Any, Condition], keys: Mapping[int, Any], default: Any
) -> tuple[Period, ...]:
    """`keys` gives the key of each label's condition, unless it is the `default`. Collective."""
    if not any(one.periodic for one in conditions.values()):
        return ()
    layout = layout_of(domain)
    cells, facets = np.nonzero(layout.facet_labels != INTERIOR)
    vertices = corners(domain, cells)
    own = (
        layout.facet_labels[cells, facets],
        vertices[np.arange(len(cells))[:, None], facet_vertices(domain.dim)[facets]].min(1),
        inward_normals(vertices)[np.arange(len(cells)), facets],
    )
    labels, lows, normals = gathered(domain.comm, *own)

    def shift(sources: np.ndarray, images: np.ndarray) -> tuple[float, ...]:
        return tuple((lows[images].min(0) - lows[sources].min(0)).tolist())

    periods = [
        Period(sources, images, shift(np.isin(labels, sources), np.isin(labels, images)), names)
        for sources, images, names in _named_pairs(domain, conditions, keys, default)
    ]
    named = {label for one in periods for side in one.labels for label in side}
    others = tuple(
        label
        for label in sorted({*labels.tolist()} - named)
        if (key := keys.get(label, default)) is not None and conditions[key].periodic
    )
    left = np.isin(labels, others)
    while left.any():
        normal = normals[left][np.lexsort(normals[left].round(3).T)[-1]]
        one, other = (left & (abs(normals - n).max(1) < _PARALLEL) for n in (normal, -normal))
        if not other.any():
            raise InputError(
                f"no periodic side lies opposite the one at {place(lows[one][0])}; "
                'name the pairs, as in right = { periodic = "left" }'
            )
        periods.append(Period(others, others, shift(one, other), "that lie opposite each other"))
        left &= ~one & ~other
    return tuple(periods)


def _named_pairs(
    domain: Domain, conditions: Mapping[Any, Condition], keys: Mapping[int, Any], default: Any
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...], str]]:
    """The labels of each source and its image, and their names. A pair may be stated twice."""
    pairs: dict[int, frozenset[tuple[int, ...]]] = {}
    for key, condition in conditions.items():
        if (partner := condition.partner) is None:
            continue
        if key == default:
            raise InputError("the default condition cannot be periodic with one named side")
        sources, images = (_labels(domain, name) for name in (partner, key))
        if not sources or {*sources} & {*images}:
            raise InputError(
                f"boundary {key!r} must be periodic with another side than {partner!r}"
            )
        pair = frozenset([sources, images])
        known = pairs.get(images[0]) == pair
        for label in sources + images:
            other = keys.get(label)
            if pairs.setdefault(label, pair) != pair or not (
                other is None or conditions[other].periodic
            ):
                side = partner if label in sources else key
                raise InputError(
                    f"boundary {key!r} is periodic with {partner!r}, so {side!r} cannot have "
                    "another condition as well"
                )
        if not known:
            yield sources, images, f"{partner!r} and {key!r}"


def _labels(domain: Domain, name: Any) -> tuple[int, ...]:
    groups = find_groups(layout_of(domain).boundaries, name, "boundary")
    return tuple(sorted({label for group in groups for label in group.labels}))
