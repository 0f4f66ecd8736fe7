"""The boundary conditions of a problem, facet by facet."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtpost._mesh.domain import Domain, cell_volumes, corners, layout_of
from rtpost._mesh.names import INTERIOR
from rtpost._mesh.polynomials import CellPolynomial
from rtpost._mesh.seams import periodic_facets
from rtpost._mesh.simplices import heights
from rtpost._parallel import anywhere, largest, shared_errors, total
from rtpost._problem.by_name import assign_labels
from rtpost._problem.conditions import DIRICHLET, NEUMANN, WITH_VALUES, checked_condition
from rtpost._problem.facet_ranges import facet_range
from rtpost._problem.formula import Parameters
from rtpost._problem.patch import Patch
from rtpost._problem.periods import periods_of
from rtpost._problem.site import Site
from rtpost._problem.spread import rounding_length
from rtpost._problem.symmetry import axis_facets, axis_width
from rtpost._ranges.arithmetic import Range
from rtpost._ranges.operand import Operand

_LEEWAY = "alpha:step", "alpha:limit"  # keys of fields


@dataclass(frozen=True)
class FacetConditions:
    """(cells, facets) arrays for u·n + αp = λσp. Periodic facets have no condition."""

    dirichlet: np.ndarray
    neumann: np.ndarray
    robin: np.ndarray  # α where it is a finite number, and 0 elsewhere
    steklov: np.ndarray  # σ
    formula: np.ndarray  # which of the `formulas` gives α; or −1
    ends: np.ndarray  # (2, cells, facets): bounds on Re α
    slack: np.ndarray  # how far a sample of α may be from the values around it
    lifted: np.ndarray  # where Neumann's condition has replaced one that would have no effect
    overruled: np.ndarray  # where the axis has replaced a condition that was given by name
    released: np.ndarray  # where the axis has replaced any other condition by Neumann's
    traced: np.ndarray  # where the mixed method has p as an unknown, rather than divide by α


class BoundaryConditions:
    """The condition of every boundary label. Making it is collective.

    On the axis of a body of revolution, the `azimuthal` order decides the condition.
    """

    def __init__(
        self, given: Any, domain: Domain, parameters: Parameters, azimuthal: int | None
    ) -> None:
        if not isinstance(given, Mapping) or _is_one_condition(given, domain):
            given = {"default": "dirichlet" if given is None else given}
        stated = {
            key: checked_condition(key, value, domain, parameters) for key, value in given.items()
        }
        texts = {key: repr(one) for key, one in stated.items()}
        keys, default = assign_labels(texts, layout_of(domain).boundaries, "boundary", "boundary")
        self.periods = periods_of(domain, stated, keys, default)
        self.formulas = [one.formula for one in stated.values() if one.formula]
        self._by_label = {label: stated[key] for label, key in keys.items()}
        self._default = stated.get(default, DIRICHLET)
        self._on_axis = None if azimuthal is None else DIRICHLET if azimuthal else NEUMANN
        self._rounding, self._axis_width = rounding_length(domain), axis_width(domain)
        self._change: Callable[[Any], Any] = lambda alpha: alpha
        self._lean = 0
        alphas = np.array([one.alpha for one in stated.values() if one != DIRICHLET])
        self.has_robin = bool(alphas.any() or self.formulas)
        self.is_complex = np.iscomplexobj(alphas)
        self.pull = float(-np.min(alphas.real, initial=0))  # the size of the most negative α
        self.rim = 0.0  # ∫σ over the domain's volume

    @property
    def is_traced(self) -> bool:
        """Whether some facets may be `traced`."""
        return bool(self.rim or self.formulas or (self.has_robin and self._on_axis))

    def examine(self, domain: Domain) -> None:
        """Learn what takes a look at the facets, on the problem's first mesh. Collective."""
        comm, conditions = domain.comm, [*self._by_label.values(), self._default]
        if not (self.formulas or any(one.sigma for one in conditions)):
            return
        with shared_errors(comm):
            facets = self.on(domain)
            twists = [found.imag is not None for *_, found in self._ranges(domain, facets.formula)]
        self.is_complex |= anywhere(comm, twists)
        self.pull = max(self.pull, largest(comm, -facets.ends[0]))
        volumes = cell_volumes(domain)
        masses = domain.dim * volumes @ (facets.steklov / heights(corners(domain))).sum(1)
        self.rim = total(comm, masses) / total(comm, volumes.sum())

    def mapped(self, change: Callable[[Any], Any]) -> "BoundaryConditions":
        """The conditions with a `change` of each α, which keeps 0 and uses only NumPy's ufuncs."""
        other = copy.copy(self)
        other._change = lambda alpha: change(self._change(alpha))
        other.is_complex = self.is_complex and np.iscomplexobj(change(1j))
        return other

    def leaning(
        self, side: int, facets: FacetConditions
    ) -> tuple["BoundaryConditions", dict[str, CellPolynomial]]:
        """With α as low (`side` −1) or as high (1) as its samples may hide.

        The domain must carry the fields, so that it stays one problem on a count's finer mesh.
        """
        other = copy.copy(self)
        other._lean = side
        limits = side * (side * facets.ends[int(side > 0)]).max(1)
        values = facets.slack.max(1), limits
        return other, {
            key: CellPolynomial(0, one[:, None, None])
            for key, one in zip(_LEEWAY, values, strict=True)
        }

    def on(self, domain: Domain, unreached: np.ndarray | bool = False) -> FacetConditions:
        """The conditions on the facets of `domain`'s cells; none holds on those `unreached`."""
        labels = layout_of(domain).facet_labels
        outer = (labels != INTERIOR) & ~periodic_facets(domain)
        present, where = np.unique(labels[outer], return_inverse=True)
        table = [self._by_label.get(label, self._default) for label in present.tolist()]
        table += [self._on_axis or NEUMANN, NEUMANN]
        rows = np.full(labels.shape, -1)
        rows[outer] = where
        axis = outer & (self._on_axis is not None and axis_facets(domain, self._axis_width))
        named = np.isin(labels, [n for n, one in self._by_label.items() if one != self._on_axis])
        released = axis & np.array([one != NEUMANN for one in table])[rows]
        released &= self._on_axis == NEUMANN
        rows[axis] = -2

        def column(values: list[Any]) -> np.ndarray:
            return np.array(values)[rows]

        alpha, sigma = column([one.alpha for one in table]), column([one.sigma for one in table])
        formula = column([self.formulas.index(c.formula) if c.formula else -1 for c in table])
        lifted = unreached & ~axis & ((alpha.real > 0) | (formula >= 0) & (not self.pull))
        alpha[lifted], formula[lifted] = 0, -1
        dirichlet = np.isinf(alpha)
        alpha = self._change(np.where(dirichlet, 0, alpha))
        alpha = alpha.astype(complex) if self.is_complex else alpha.real
        ends, slack = np.array([alpha.real] * 2), np.zeros(labels.shape)
        for cells, facet, found in self._ranges(domain, formula):
            real, imag = found.real, found.imag or Range.constant(0)
            ends[0, cells, facet], ends[1, cells, facet] = real.low, real.high
            slack[cells, facet] = np.fmin(2 * real.rough, real.high - real.low) + 2 * imag.rough
        neumann = outer & ~dirichlet & (alpha == 0) & (sigma == 0) & (formula < 0)
        traced = (sigma > 0) | (formula >= 0) | (alpha != 0) & (self._on_axis is not None)
        return FacetConditions(
            dirichlet,
            neumann,
            alpha,
            sigma,
            formula,
            ends,
            slack,
            lifted,
            axis & named,
            released,
            traced,
        )

    def alpha(self, facets: FacetConditions, site: Site, facet: int) -> np.ndarray:
        """α (points, cells) on one facet of the site's cells; one point stands for all."""
        alpha, which = facets.robin[None, site.cells, facet], facets.formula[site.cells, facet]
        if (which >= 0).any():
            alpha = alpha.repeat(len(site.points), axis=0)
        for index in np.unique(which[which >= 0]):
            own = site.subset(which == index)
            values = self.adjusted(self.formulas[index].at(own), own)
            alpha[:, which == index] = values if self.is_complex else values.real
        return alpha

    def adjusted(self, values: Any, site: Any) -> Any:
        """α from a formula's `values` at a `site`. They may be arrays or symbols."""
        if side := self._lean:
            step, limit = (site.field(key, ()) for key in _LEEWAY)
            room = np.multiply(side, np.subtract(limit, np.real(values)))
            values = np.add(values, np.multiply(side, np.minimum(step, room)))
        return self._change(values)

    def _ranges(
        self, domain: Domain, formula: np.ndarray
    ) -> Iterator[tuple[np.ndarray, int, Operand]]:
        """Some cells, one of their facets, and the range of α's formula on it."""
        for index, facet in np.ndindex(len(self.formulas), domain.dim + 1):
            if len(cells := np.flatnonzero(formula[:, facet] == index)):
                patch = Patch.of_cells(domain, cells, 0.0).on_facet(facet)
                yield cells, facet, facet_range(self.formulas[index], patch, self._rounding)


def _is_one_condition(given: Mapping[Any, Any], domain: Domain) -> bool:
    return len(given) == 1 and next(iter(given)) in {*WITH_VALUES} - {*domain.boundaries}
