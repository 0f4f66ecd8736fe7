"""A coefficient in any of the forms that users give, with its values, ranges and expansions."""

import copy
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from rtpost._coefficients.cell_expansions import CellExpansions
from rtpost._coefficients.entries import EntryReader
from rtpost._coefficients.formula import Parameters, as_number
from rtpost._coefficients.ranges.operand import NoRangeError
from rtpost._coefficients.regions import Region, RegionEntries
from rtpost._coefficients.sites import RegionNumbers, SamplePoints, Subsimplices, evaluated
from rtpost._mesh.domain import Domain, layout_of
from rtpost._mesh.layout import Group, GroupIndex, rows_by_key
from rtpost._runtime.errors import InputError, blamed_on

type Coefficients = Mapping[str, Coefficient]  # by name, such as "A" or "rho"


class Coefficient:
    """A scalar, vector or matrix field, with one of the `shapes` allowed.

    `region_entries` has the array of entries that holds in each region. A scalar entry may stand
    for a multiple of the identity matrix. `fields` holds the DOLFINx functions among the entries as
    cellwise polynomials, which the domain must carry.
    `cellwise_constant` is true if the form of the entries shows that they are constant on cells.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        domain: Domain,
        shapes: tuple[tuple[int, ...], ...],
        parameters: Parameters | None = None,
    ) -> None:
        self.name = name
        by_labels = _values_by_region(name, given, domain, parameters)
        reader = EntryReader(name, domain, parameters)
        with blamed_on(f"coefficient {name}"):
            regions = [(labels, reader.entries(value)) for labels, value in by_labels]
        self.fields, self.cellwise_constant = reader.fields, reader.cellwise_constant
        if shapes == ((1,),):  # a vector in 1D needs no brackets
            regions = [(own, np.atleast_1d(one)) for own, one in regions]
        for _, entries in regions:
            if entries.shape not in shapes:
                allowed = " or ".join(map(_shape_name, shapes))
                raise InputError(
                    f"coefficient {name} must be {allowed} in {domain.dim}D, "
                    f"not {_shape_name(entries.shape)}"
                )
        self.shape = max(entries.shape for _, entries in regions)
        self.region_entries = RegionEntries(regions)

    @property
    def may_jump(self) -> bool:
        """Whether it is given by region or as a mesh function. A jump in a formula is not seen."""
        return len(self.region_entries.regions) > 1 or bool(self.fields)

    def at(self, site: SamplePoints) -> np.ndarray:
        """Values (*shape, points, cells); an axis along which they are constant may be 1 long."""
        labels, entries = self.region_entries.regions[0]
        if labels is None:
            return _entry_values(entries, site)
        parts = [
            (rows, _entry_values(entries, site.subset(rows)))
            for rows, entries in self.pieces(site.domain, site.cells)
            if len(rows)
        ]
        points = 1 if self.cellwise_constant else len(site.points)
        dtype = np.result_type(self.region_entries.dtype, *{values.dtype for _, values in parts})
        result = np.zeros((*self.shape, points, len(site.indices)), dtype)
        for rows, values in parts:
            isotropic = values.shape[:-2] != self.shape
            full = np.multiply.outer(np.eye(self.shape[0]), values) if isotropic else values
            result[..., rows] = full
        return result

    def in_each_region(self, site: SamplePoints) -> Iterator[np.ndarray]:
        """The values that the site would have in each region, also in one that has no cells.

        Regions that have only numbers come together, along the axis of the cells.
        """
        for entries in self.region_entries.pieces:
            every = (one.values if isinstance(one, RegionNumbers) else one for one in entries.flat)
            yield _entry_values(np.fromiter(every, object).reshape(entries.shape), site)

    def value_range(self, site: SamplePoints, margin: float) -> np.ndarray:
        """Lower and upper bounds (2, cells) on a real scalar, on cells grown by `margin`."""
        simplices = Subsimplices.of_cells(site.domain, site.indices, margin)
        ends = np.outer([-np.inf, np.inf], np.ones(len(simplices.cells)))
        for rows, entries in self.pieces(site.domain, site.cells):
            with suppress(NoRangeError), np.errstate(all="ignore"):
                found = simplices.subset(rows).range_of(entries[()]).real
                ends[0, rows], ends[1, rows] = found.low, found.high
        return ends

    def expansions(self, domain: Domain, margin: float, halvings: np.ndarray) -> CellExpansions:
        """The expansions of a real scalar or matrix on this rank's cells.

        Each cell is first halved as often as `halvings` says, and its pieces are grown by `margin`.
        """
        found = CellExpansions.zeros(self.shape, len(halvings))
        for cells, entries in self.pieces(domain):
            for times in np.unique(halvings[cells]):
                simplices = Subsimplices.of_cells(domain, cells[halvings[cells] == times], margin)
                for _ in range(times):
                    simplices = simplices.halved()
                for component in np.ndindex(self.shape):
                    if entries.shape == self.shape or component[0] == component[1]:
                        entry = entries[component[: entries.ndim]]
                        found.fill(component, entry, simplices, 2 ** (domain.dim * times))
        return found

    def times(self, factor: float) -> "Coefficient":
        """The multiple by a positive `factor`, for `at`, `value_range` and `expansions` only."""
        return _Multiple(self, factor)

    def split_by_cases(
        self,
        origins: list[int],
        case: Callable[[int, Any], Hashable],
        simplified: Callable[[Any, Any], Any],
    ) -> "Coefficient":
        """The coefficient on a mesh whose label i is a part of the old label `origins[i]`.

        `case(label, entry)` says which branches an entry takes on a label, and `simplified(entry,
        case)` gives the entry that is left of it there.
        """
        regions: list[Region] = []
        parts = dict(rows_by_key(np.array(origins)))
        for own, entries in self.region_entries.regions:
            cases = defaultdict(list)
            for origin in parts if own is None else sorted(parts.keys() & own):
                for label in parts[origin].tolist():
                    cases[tuple(case(label, entry) for entry in entries.flat)].append(label)
            for key, labels in cases.items():
                found = np.fromiter(map(simplified, entries.flat, key), object)
                region = None if len(labels) == len(origins) else labels
                regions.append((region, found.reshape(entries.shape)))
        other = copy.copy(self)
        other.region_entries = RegionEntries(regions)
        other.shape = max(entries.shape for _, entries in regions)
        formulas = any(callable(one) for _, entries in regions for one in entries.flat)
        other.cellwise_constant |= not formulas
        return other

    def pieces(
        self, domain: Domain, cells: slice | np.ndarray = slice(None)
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each piece of `RegionEntries`, the indices of the `cells` in it, and its entries.

        Every rank gets all pieces, also those in which it has no cells.
        """
        return self.region_entries.split(layout_of(domain).cell_labels[cells])


class _Multiple(Coefficient):
    """A positive multiple of a `base` coefficient, whose fields the domain already carries."""

    def __init__(self, base: Coefficient, factor: float) -> None:
        self.name, self.shape, self.fields = base.name, base.shape, {}
        self.region_entries, self.cellwise_constant = base.region_entries, base.cellwise_constant
        self._base, self._factor = base, factor

    def at(self, site: SamplePoints) -> np.ndarray:
        return self._factor * self._base.at(site)

    def value_range(self, site: SamplePoints, margin: float) -> np.ndarray:
        return self._factor * self._base.value_range(site, margin)

    def expansions(self, domain: Domain, margin: float, halvings: np.ndarray) -> CellExpansions:
        base, factor = self._base.expansions(domain, margin, halvings), self._factor
        return base.transformed(factor * base.low, factor * base.high, factor)


def assign_labels(
    given: Mapping[Any, Any],
    groups: tuple[Group, ...],
    kind: str,
    subject: str,
    parameters: Parameters | None = None,
) -> tuple[dict[int, Any], Any]:
    """The key of `given` that applies to each label of `groups`, and the key of the default.

    The keys are names or numbers of regions or boundaries. `kind` and `subject` word the errors.
    """
    keys: dict[int, Any] = {}
    default = None
    names, index = {group.name for group in groups}, GroupIndex(groups, kind)
    for key in given:
        if str(key).strip().casefold() == "default" and key not in names:
            default = key
            continue
        matches = index.find(key)
        if not any(group.labels for group in matches):
            raise InputError(f"{subject}: {key!r} lies inside the domain, not on its boundary")
        for label in (label for group in matches for label in group.labels):
            other = keys.setdefault(label, key)
            if other is not key and not _same_value(given[other], given[key], parameters):
                raise InputError(
                    f"{subject}: the groups {other!r} and {key!r} overlap, but their values differ"
                )
    return keys, default


def _entry_values(entries: np.ndarray, site: SamplePoints) -> np.ndarray:
    values = [np.atleast_2d(evaluated(entry, site)) for entry in entries.flat]
    stacked = np.array(np.broadcast_arrays(*values)) if entries.shape else values[0][None]
    if np.iscomplexobj(stacked) and not stacked.imag.any():
        stacked = stacked.real
    return stacked.reshape(*entries.shape, *stacked.shape[1:])


def _values_by_region(
    name: str, given: Any, domain: Domain, parameters: Parameters | None
) -> list[tuple[Any, Any]]:
    """The cell labels and the value for each key of `given`, which must cover all cells.

    Anything but a dict holds on all cells, whose labels are then given as None.
    """
    if not isinstance(given, Mapping):
        return [(None, given)]
    layout, subject = layout_of(domain), f"coefficient {name}"
    keys, default = assign_labels(given, layout.regions, "region", subject, parameters)
    present = set().union(*domain.comm.allgather(set(np.unique(layout.cell_labels).tolist())))
    missing = present - set(keys)
    if missing and default is None:
        regions = [str(group) for group in layout.regions if missing & set(group.labels)]
        where = f"region {regions[0]!r}" if regions else "the cells outside all regions"
        raise InputError(f"{subject} has no value for {where}; give one, or a 'default'")
    keys |= dict.fromkeys(missing, default)
    labels = defaultdict(list)
    for label, key in keys.items():
        labels[key].append(label)
    return [(labels[key], value) for key, value in given.items()]


def _shape_name(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return f"a vector of {shape[0]} entries" if shape else "a scalar"
    return f"a {'×'.join(map(str, shape))} matrix"


def _same_value(first: Any, second: Any, parameters: Parameters | None) -> bool:
    """Whether two values that a user gave are equal, as far as their form shows."""
    if all(isinstance(one, list | tuple | np.ndarray) for one in (first, second)):
        pairs = zip(first, second, strict=True)
        return len(first) == len(second) and all(_same_value(a, b, parameters) for a, b in pairs)
    try:
        return as_number(first, "", parameters) == as_number(second, "", parameters)
    except InputError:
        return first is second or (isinstance(first, str | float) and first == second)
