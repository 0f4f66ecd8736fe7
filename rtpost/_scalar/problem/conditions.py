"""The boundary conditions that a user can state, and the pairing of periodic sides.

A new kind of condition is added to `_NAMED` or to `WITH_VALUES`. The package's docstring lists the
further steps.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.formulas.parser import Formula, Parameters, as_number
from rtpost._mesh.domain import Domain, corners, layout_of
from rtpost._mesh.layout import INTERIOR, Period, find_groups
from rtpost._mesh.primitives.simplices import facet_vertices, format_point, inward_normals
from rtpost._runtime.errors import InputError, blamed_on, unknown_name
from rtpost._runtime.parallel import allgather_rows

_PARALLEL_TOLERANCE = 1e-6  # the most that two unit normals of one direction differ by
_USAGE = 'the others are written { robin = 2.0 }, { steklov = 1 } and { periodic = "left" }'


@dataclass(frozen=True)
class Condition:
    """The condition u·n + αp = λσp, where α = ∞ stands for Dirichlet's; or a periodic one."""

    alpha: float | complex = 0.0
    sigma: float = 0.0
    formula: Coefficient | None = field(default=None, repr=False)  # α, if it is not a number
    text: str = ""  # that formula as it was given, so that two conditions can be compared
    periodic: bool = False
    partner: str | int | None = None  # the opposite periodic side; None to find it by its normal


DIRICHLET, NEUMANN = Condition(np.inf), Condition()
# The conditions that are written as one word.
_NAMED = {"dirichlet": DIRICHLET, "neumann": NEUMANN, "periodic": Condition(periodic=True)}


def checked_condition(key: Any, given: Any, domain: Domain, parameters: Parameters) -> Condition:
    """The condition that is `given` for the boundary `key`."""
    if isinstance(given, str) and (word := given.strip().lower()) in _NAMED:
        return _NAMED[word]
    kinds = [str(kind).strip().lower() for kind in given] if isinstance(given, Mapping) else []
    if len(kinds) != 1 or kinds[0] not in WITH_VALUES:
        raise InputError(f"boundary {key!r}: {unknown_name('condition', given, _NAMED)}; {_USAGE}")
    (value,) = given.values()
    return WITH_VALUES[kinds[0]](key, value, domain, parameters)


def _read_robin(key: Any, given: Any, domain: Domain, parameters: Parameters) -> Condition:
    name = f"the Robin coefficient of boundary {key!r}"
    with blamed_on(name):
        if callable(given) or (isinstance(given, str) and Formula(given, parameters).axes):
            formula = Coefficient(f"alpha on {key!r}", given, domain, ((),), parameters)
            return Condition(formula=formula, text=repr(given))
    return Condition(as_number(given, name, parameters))


def _read_steklov(key: Any, given: Any, domain: Domain, parameters: Parameters) -> Condition:
    sigma = as_number(given, name := f"the Steklov weight of boundary {key!r}", parameters)
    if isinstance(sigma, complex) or sigma < 0:
        raise InputError(f"{name} must be real and not negative, not {given!r}")
    return Condition(sigma=sigma)


def _read_periodic(key: Any, given: Any, domain: Domain, parameters: Parameters) -> Condition:
    if isinstance(given, bool) or not isinstance(given, str | int):
        raise InputError(f"boundary {key!r}: periodic takes the other side's name, not {given!r}")
    return Condition(periodic=True, partner=given)


# The conditions that are written as {kind: value}, with the reader of each one's value.
WITH_VALUES = {"robin": _read_robin, "steklov": _read_steklov, "periodic": _read_periodic}


def periods_of(
    domain: Domain, conditions: Mapping[Any, Condition], keys: Mapping[int, Any], default: Any
) -> tuple[Period, ...]:
    """The pairs of periodic sides, each with the shift between them. Collective.

    `keys` gives the key in `conditions` of each boundary label, unless that is the `default`.
    Periodic sides without a named partner are paired by their opposite normals. See
    docs/kinds.md#periodic-sides.
    """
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
    labels, lows, normals = allgather_rows(domain.comm, *own)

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
    unpaired = np.isin(labels, others)
    while unpaired.any():
        normal = normals[unpaired][np.lexsort(normals[unpaired].round(3).T)[-1]]
        one, other = (
            unpaired & (abs(normals - n).max(1) < _PARALLEL_TOLERANCE) for n in (normal, -normal)
        )
        if not other.any():
            raise InputError(
                f"no periodic side lies opposite the one at {format_point(lows[one][0])}; "
                'name the pairs, as in right = { periodic = "left" }'
            )
        periods.append(Period(others, others, shift(one, other), "that lie opposite each other"))
        unpaired &= ~one & ~other
    return tuple(periods)


def _named_pairs(
    domain: Domain, conditions: Mapping[Any, Condition], keys: Mapping[int, Any], default: Any
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...], str]]:
    """The labels of each named side and its image, and their names. A pair may be stated twice."""
    pairs: dict[int, frozenset[tuple[int, ...]]] = {}
    for key, condition in conditions.items():
        if (partner := condition.partner) is None:
            continue
        if key == default:
            raise InputError("the default condition cannot be periodic with one named side")
        sources, images = (_boundary_labels(domain, name) for name in (partner, key))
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


def _boundary_labels(domain: Domain, name: Any) -> tuple[int, ...]:
    groups = find_groups(layout_of(domain).boundaries, name, "boundary")
    return tuple(sorted({label for group in groups for label in group.labels}))
