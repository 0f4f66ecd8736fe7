"""The boundary conditions: as a user states them, by label, and facet by facet.

Start at `BoundaryConditions`. A new kind of condition is added to `_NAMED` or to `_WITH_VALUES`.
The package's docstring lists the further steps.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtpost._coefficients.cell_ranges import facet_range, rounding_length
from rtpost._coefficients.coefficient import Coefficient, Coefficients, assign_labels
from rtpost._coefficients.formula import Formula, Parameters, as_number
from rtpost._coefficients.ranges.arithmetic import Range
from rtpost._coefficients.ranges.operand import RangeOperand
from rtpost._coefficients.sites import SamplePoints, Subsimplices
from rtpost._mesh.domain import Domain, corners, jacobian_determinants, jacobians, layout_of
from rtpost._mesh.elements import facet_normals, facet_to_cell_points
from rtpost._mesh.layout import INTERIOR, GroupIndex, Period
from rtpost._mesh.periodic import periodic_facets
from rtpost._mesh.reference_cell import CellPolynomial
from rtpost._mesh.simplices import facet_vertices, format_point, heights, inward_normals
from rtpost._runtime.errors import InputError, blamed_on, unknown_name
from rtpost._runtime.parallel import (
    allgather_rows,
    global_any,
    global_max,
    global_sum,
    shared_errors,
)
from rtpost._scalar.problem.symmetry import axis_facets, axis_width

_PARALLEL_TOLERANCE = 1e-6  # the most that two unit normals of one direction differ by
_USAGE = 'the others are written { robin = 2.0 }, { steklov = 1 } and { periodic = "left" }'
_PERTURBATION_FIELDS = (
    "alpha:step",
    "alpha:limit",
)  # the keys of the domain's fields that `perturbed` needs
# The distances from a facet, relative to its cell, at which the decay of A is measured.
_DEPTHS = np.array([1e-4, 1e-6, 1e-8, 1e-14])
_POWER_TOLERANCE = 1e-3  # the largest uncertainty of a power that is measured at those depths


@dataclass(frozen=True)
class Condition:
    """u·n + αp = 0 (α = ∞ is Dirichlet's), u·n = λσp, or periodic. Never set both α and σ."""

    alpha: float | complex = 0.0
    sigma: float = 0.0
    formula: Coefficient | None = field(default=None, repr=False)  # α, if it is not a number
    text: str = ""  # that formula as it was given, so that two conditions can be compared
    periodic: bool = False
    partner: str | int | None = None  # the opposite periodic side; None to find it by its normal


DIRICHLET, NEUMANN = Condition(np.inf), Condition()
# The conditions that are written as one word.
_NAMED = {"dirichlet": DIRICHLET, "neumann": NEUMANN, "periodic": Condition(periodic=True)}


def _checked_condition(key: Any, given: Any, domain: Domain, parameters: Parameters) -> Condition:
    """The condition that is `given` for the boundary `key`."""
    if isinstance(given, str) and (word := given.strip().lower()) in _NAMED:
        return _NAMED[word]
    kinds = [str(kind).strip().lower() for kind in given] if isinstance(given, Mapping) else []
    if len(kinds) != 1 or kinds[0] not in _WITH_VALUES:
        raise InputError(f"boundary {key!r}: {unknown_name('condition', given, _NAMED)}; {_USAGE}")
    (value,) = given.values()
    return _WITH_VALUES[kinds[0]](key, value, domain, parameters)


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
_WITH_VALUES = {"robin": _read_robin, "steklov": _read_steklov, "periodic": _read_periodic}


@dataclass(frozen=True)
class FacetConditions:
    """The condition u·n + αp = λσp on each facet, in arrays shaped (cells, dim + 1).

    This is all that the engines read. Interior and periodic facets have no flag, and α = σ = 0.
    """

    dirichlet: np.ndarray  # flags
    neumann: np.ndarray  # flags
    robin: np.ndarray  # α where it is a finite number, and 0 elsewhere
    steklov: np.ndarray  # σ
    formula: np.ndarray  # the index of α's formula in `BoundaryConditions.formulas`, or −1
    value_range: np.ndarray  # (2, cells, facets): lower and upper bounds on Re α
    oscillation: np.ndarray  # how far a sample of α may be from the values around it
    ineffective: np.ndarray  # where Neumann's condition has replaced one that would have no effect
    overridden_by_axis: np.ndarray  # where the axis has replaced a condition given by name
    neumann_by_axis: np.ndarray  # where the axis has replaced any other condition by Neumann's
    trace_unknown: np.ndarray  # where the mixed method solves for p, and does not divide by α


class BoundaryConditions:
    """The condition of every boundary label, for any refinement of the domain. Collective.

    `periods` are the pairs of periodic sides, and `formulas` are the Robin coefficients that vary.
    `negative_robin` is the size of the most negative α, or 0. On the axis of a body of revolution,
    the `azimuthal` order decides the condition. Call `measure_facets` once the domain has its
    fields.
    """

    def __init__(
        self, given: Any, domain: Domain, parameters: Parameters, azimuthal: int | None
    ) -> None:
        if not isinstance(given, Mapping) or _is_one_condition(given, domain):
            given = {"default": "dirichlet" if given is None else given}
        stated = {key: _checked_condition(key, given[key], domain, parameters) for key in given}
        texts = {key: repr(one) for key, one in stated.items()}
        keys, default = assign_labels(texts, layout_of(domain).boundaries, "boundary", "boundary")
        self.periods = _periods_of(domain, stated, keys, default)
        self.formulas = [one.formula for one in stated.values() if one.formula]
        self._by_label = {label: stated[key] for label, key in keys.items()}
        self._default = stated.get(default, DIRICHLET)
        self._on_axis = None if azimuthal is None else DIRICHLET if azimuthal else NEUMANN
        self._rounding, self._axis_width = rounding_length(domain), axis_width(domain)
        self._change: Callable[[Any], Any] = lambda alpha: alpha
        self._perturbation_side = 0
        alphas = np.array([one.alpha for one in stated.values() if one != DIRICHLET])
        self.has_robin = bool(alphas.any() or self.formulas)
        self.is_complex = np.iscomplexobj(alphas)
        self.negative_robin = float(-np.min(alphas.real, initial=0))
        self.steklov_density = 0.0  # ∫σ over the domain's volume

    @property
    def has_trace_unknowns(self) -> bool:
        """Whether some facets may be flagged in `FacetConditions.trace_unknown`."""
        return bool(self.steklov_density or self.formulas or (self.has_robin and self._on_axis))

    def measure_facets(self, domain: Domain) -> None:
        """Complete `is_complex`, `negative_robin` and `steklov_density` from the facets.

        Collective. `domain` is the problem's first mesh.
        """
        comm, conditions = domain.comm, [*self._by_label.values(), self._default]
        if not (self.formulas or any(one.sigma for one in conditions)):
            return
        with shared_errors(comm):
            facets = self.on(domain)
            ranges = [found for *_, found in self._formula_ranges(domain, facets.formula)]
        self.is_complex |= global_any(comm, [one.imag is not None for one in ranges])
        self.negative_robin = max(self.negative_robin, global_max(comm, -facets.value_range[0]))
        volumes = jacobian_determinants(domain)
        masses = domain.dim * volumes @ (facets.steklov / heights(corners(domain))).sum(1)
        self.steklov_density = global_sum(comm, masses) / global_sum(comm, volumes.sum())

    def mapped(self, change: Callable[[Any], Any]) -> "BoundaryConditions":
        """The conditions with `change`(α) for α. It must keep 0, and use only NumPy's ufuncs."""
        other = copy.copy(self)
        other._change = lambda alpha: change(self._change(alpha))
        other.is_complex = self.is_complex and np.iscomplexobj(change(1j))
        return other

    def perturbed(
        self, side: int, facets: FacetConditions
    ) -> tuple["BoundaryConditions", dict[str, CellPolynomial]]:
        """The conditions with α lowered (`side` −1) or raised (1) by its oscillation.

        Also returns the fields that say by how much. The domain must carry them, so that the
        problem stays the same on the finer mesh of a count. See
        docs/bounds.md#robin-coefficients-given-by-formulas.
        """
        other = copy.copy(self)
        other._perturbation_side = side
        limits = side * (side * facets.value_range[int(side > 0)]).max(1)
        fields = zip(_PERTURBATION_FIELDS, (facets.oscillation.max(1), limits), strict=True)
        return other, {key: CellPolynomial(0, values[:, None, None]) for key, values in fields}

    def on(self, domain: Domain, degenerate: np.ndarray | bool = False) -> FacetConditions:
        """The conditions on the facets of `domain`'s cells.

        On the facets flagged as `degenerate`, Neumann's condition replaces one that has no effect.
        """
        labels = layout_of(domain).facet_labels
        outer = (labels != INTERIOR) & ~periodic_facets(domain)
        present, where = np.unique(labels[outer], return_inverse=True)
        table = [self._by_label.get(label, self._default) for label in present.tolist()]
        table += [self._on_axis or NEUMANN, NEUMANN]  # row −2 is the axis, and −1 has no condition
        rows = np.full(labels.shape, -1)
        rows[outer] = where
        axis = outer & (self._on_axis is not None and axis_facets(domain, self._axis_width))
        named = np.isin(labels, [n for n, one in self._by_label.items() if one != self._on_axis])
        neumann_by_axis = axis & np.array([one != NEUMANN for one in table])[rows]
        neumann_by_axis &= self._on_axis == NEUMANN
        rows[axis] = -2

        def column(values: list[Any]) -> np.ndarray:
            return np.array(values)[rows]

        alpha, sigma = column([one.alpha for one in table]), column([one.sigma for one in table])
        formula = column([self.formulas.index(c.formula) if c.formula else -1 for c in table])
        repelling = (alpha.real > 0) | (formula >= 0) & (not self.negative_robin)
        ineffective = degenerate & ~axis & repelling
        alpha[ineffective], formula[ineffective] = 0, -1
        dirichlet = np.isinf(alpha)
        alpha = self._change(np.where(dirichlet, 0, alpha))
        alpha = alpha.astype(complex) if self.is_complex else alpha.real
        ends, oscillation = np.array([alpha.real] * 2), np.zeros(labels.shape)
        for cells, facet, found in self._formula_ranges(domain, formula):
            real, imag = found.real, found.imag or Range.constant(0)
            ends[0, cells, facet], ends[1, cells, facet] = real.low, real.high
            real_oscillation = np.fmin(2 * real.roughness, real.high - real.low)
            oscillation[cells, facet] = real_oscillation + 2 * imag.roughness
        return FacetConditions(
            dirichlet=dirichlet,
            neumann=outer & ~dirichlet & (alpha == 0) & (sigma == 0) & (formula < 0),
            robin=alpha,
            steklov=sigma,
            formula=formula,
            value_range=ends,
            oscillation=oscillation,
            ineffective=ineffective,
            overridden_by_axis=axis & named,
            neumann_by_axis=neumann_by_axis,
            trace_unknown=(sigma > 0) | (formula >= 0) | (alpha != 0) & (self._on_axis is not None),
        )

    def alpha(self, facets: FacetConditions, site: SamplePoints, facet: int) -> np.ndarray:
        """α (points, cells) on one facet of the site's cells; with one point if it is constant."""
        alpha, which = facets.robin[None, site.cells, facet], facets.formula[site.cells, facet]
        if (which >= 0).any():
            alpha = alpha.repeat(len(site.points), axis=0)
        for index in np.unique(which[which >= 0]):
            own = site.subset(which == index)
            values = self.alpha_from_values(self.formulas[index].at(own), own)
            alpha[:, which == index] = values if self.is_complex else values.real
        return alpha

    def alpha_from_values(self, values: Any, site: Any) -> Any:
        """α from its formula's `values` at a `site`, after any `perturbed` and `mapped`.

        The values may be arrays or UFL expressions.
        """
        if side := self._perturbation_side:
            step, limit = (site.field(key, ()) for key in _PERTURBATION_FIELDS)
            room = np.multiply(side, np.subtract(limit, np.real(values)))
            values = np.add(values, np.multiply(side, np.minimum(step, room)))
        return self._change(values)

    def _formula_ranges(
        self, domain: Domain, formula: np.ndarray
    ) -> Iterator[tuple[np.ndarray, int, RangeOperand]]:
        """For each formula and local facet: the cells that have it, the facet, and α's range."""
        for index, facet in np.ndindex(len(self.formulas), domain.dim + 1):
            if len(cells := np.flatnonzero(formula[:, facet] == index)):
                simplices = Subsimplices.of_cells(domain, cells, 0.0).on_facet(facet)
                yield cells, facet, facet_range(self.formulas[index], simplices, self._rounding)


def _is_one_condition(given: Mapping[Any, Any], domain: Domain) -> bool:
    """Whether a dict is one condition such as {"robin": 2}, and not one by boundary names."""
    return len(given) == 1 and next(iter(given)) in {*_WITH_VALUES} - {*domain.boundaries}


def _periods_of(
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
    rows = np.arange(len(cells))
    own_lows = vertices[rows[:, None], facet_vertices(domain.dim)[facets]].min(1)
    own = layout.facet_labels[cells, facets], own_lows, inward_normals(vertices)[rows, facets]
    labels, lows, normals = allgather_rows(domain.comm, *own)

    def shift(sources: np.ndarray, images: np.ndarray) -> tuple[float, ...]:
        return tuple((lows[images].min(0) - lows[sources].min(0)).tolist())

    periods = [
        Period(sources, images, shift(np.isin(labels, sources), np.isin(labels, images)), names)
        for sources, images, names in _named_pairs(domain, conditions, keys, default)
    ]
    named = {label for one in periods for side in one.labels for label in side}
    periodic = {key for key, one in conditions.items() if one.periodic and key is not None}
    unnamed = sorted({*labels.tolist()} - named)
    others = tuple(label for label in unnamed if keys.get(label, default) in periodic)
    unpaired = np.isin(labels, others)
    while unpaired.any():
        normal = normals[unpaired][np.lexsort(normals[unpaired].round(3).T)[-1]]
        one = unpaired & (abs(normals - normal).max(1) < _PARALLEL_TOLERANCE)
        other = unpaired & (abs(normals + normal).max(1) < _PARALLEL_TOLERANCE)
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
            not_periodic = other is not None and not conditions[other].periodic
            if pairs.setdefault(label, pair) != pair or not_periodic:
                side = partner if label in sources else key
                raise InputError(
                    f"boundary {key!r} is periodic with {partner!r}, so {side!r} cannot have "
                    "another condition as well"
                )
        if not known:
            yield sources, images, f"{partner!r} and {key!r}"


def _boundary_labels(domain: Domain, name: Any) -> tuple[int, ...]:
    groups = GroupIndex(layout_of(domain).boundaries, "boundary").find(name)
    return tuple(sorted({label for group in groups for label in group.labels}))


def degenerate_facets(domain: Domain, coefficients: Coefficients, rounding: float) -> np.ndarray:
    """Flags (cells, dim + 1) for the facets where A vanishes, so that a condition has no effect.

    If n·An falls like dᵃ with the distance d, and a ≥ 1, a function can drop to 0 at the facet for
    as little energy as one likes. A condition there only slows convergence, unless c grows like
    dᵃ⁻² or b·n like dᵃ⁻¹, or faster. A's zero must lie within the length `rounding` of the facet.
    See docs/coefficients.md#zeros-of-a.
    """
    dim, outer = domain.dim, layout_of(domain).facet_labels != INTERIOR
    flags = np.zeros_like(outer)
    inside = np.full((1, dim), 1 / (dim + 1))
    for facet, normal in enumerate(facet_normals(dim)):
        cells = np.flatnonzero(outer[:, facet])
        # Off the facet's centre, so that a zero at a point is not taken for one along it.
        foot = facet_to_cell_points(np.full((1, dim - 1), 1 / np.pi), facet)
        site = SamplePoints(domain, foot + _DEPTHS[:, None] * (inside - foot), cells)
        normals = normal @ np.linalg.inv(jacobians(domain, foot, cells)[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        A, b, c = (coefficients[name].at(site).real for name in ("A", "b", "c"))
        if A.ndim > 2:
            A = np.einsum("ca,abqc,cb->qc", normals, A, normals)
        b = np.einsum("ca,aqc->qc", normals, b)
        A, b, c, _ = np.broadcast_arrays(A, b, c, site.x[0])
        with np.errstate(all="ignore"):
            decay, nearer = _powers_of_depth(A)
            uncertainty = np.fmin(2 * abs(decay - nearer) + 1e-12, _POWER_TOLERANCE)
            slope = A[1] / np.linalg.norm(site.x[:, 1] - site.x[:, -1], axis=0)
            negligible = slope * rounding + 2 * A[1] * _DEPTHS[-1] / _DEPTHS[1]
            sides = Subsimplices.of_cells(domain, cells, 0.0).on_facet(facet)
            roughness = _normal_roughness(coefficients["A"], sides, normals)
            positive = (A[-1] > negligible) | (roughness > negligible)
            confined = (c[1] > 0) & (_powers_of_depth(c)[0] < decay - 2 + _POWER_TOLERANCE)
            slow_decay = _powers_of_depth(b)[0] < decay - 1 + _POWER_TOLERANCE
            crossed_by_drift = (abs(b[1]) > negligible) & slow_decay
        flags[cells, facet] = (decay > 1 - uncertainty) & ~(positive | confined | crossed_by_drift)
    return flags


def _normal_roughness(A: Coefficient, simplices: Subsimplices, normals: np.ndarray) -> np.ndarray:
    """How much of n·An a sample on each simplex may miss."""
    roughness = np.zeros(len(normals))
    for rows, entries in A.pieces(simplices.domain, simplices.cells):
        for index in np.ndindex(entries.shape):
            if callable(entry := entries[index]):
                weights = abs(normals[rows][:, list(index)].prod(1))
                roughness[rows] += weights * simplices.subset(rows).range_of(entry).real.roughness
    return roughness


def _powers_of_depth(values: np.ndarray) -> np.ndarray:
    """The powers of the depth that `values` show between each two of the first three `_DEPTHS`."""
    return np.diff(np.log(values[:3] / values[0]), axis=0) / np.diff(np.log(_DEPTHS[:3]))[:, None]
