"""The mixed method, hybridised: a broken flux, and a multiplier p̂ on facets that makes it conform.

On each cell, with x = (p, p̂), the flux equation is M u + (D − W) x = 0. M is the flux's mass
matrix, D x = (p, div v) − ⟨p̂, v·n⟩ is the same for every cell, and W x = (A⁻¹b p, v). Eliminating
u leaves the cell matrix

    Dᵀ M⁻¹ (D − W) + (c p, q) + ⟨α p̂, q̂⟩,

which is condensed like a stiffness matrix. For a magnetic potential m, let T x = (i·m p, v). The
matrix then starts with (D − T)ᵀ M⁻¹ (D + T − W). The solutions are those of `forms.mixed`; see
docs/methods.md#the-discrete-eigenpair.

`HybridSolver` comes first, and then the `Lifting` from x to u. Where A is constant on a straight
cell, `SplitFluxes` make M block diagonal, so that only a small block is inverted.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np

from rtpost._linalg.dofs import FreeDofs
from rtpost._mesh import tensors
from rtpost._mesh.elements import cell_rule, facet_normals, facet_rule, orthonormal_basis
from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched.condensation import CellBlocks, CellLayout
from rtpost._scalar.batched.dense import apply, invert
from rtpost._scalar.batched.fluxes import add_axis_penalty, trace_dofs
from rtpost._scalar.batched.source_solver import SourceSolver, Workload, cell_layout
from rtpost._scalar.batched.tables import Table, cell_matrices, derivative_table, value_table
from rtpost._scalar.cells.dofs import mixed_spectrum_size
from rtpost._scalar.cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_MAX_ANISOTROPY = 50  # of a cell, beyond which an explicit inverse of M loses too many digits
_MASS_ROUNDING = 32 * np.finfo(float).eps  # of M, relative to its diagonal without cancellation


class NormWeights(Protocol):
    """The weights of a `CoerciveNorm`, which replace c and α when fluxes are equilibrated."""

    def weight(self, batch: Pullback) -> np.ndarray:
        """The weight of v² in the cells, pulled back, as (points, cells)."""

    def side_weight(self, side: RobinSide) -> np.ndarray:
        """The weight of v² on some Robin or Steklov facets, as (points, facets)."""


class HybridSolver(SourceSolver):
    """A solver for the mixed source problem. A solution holds p, and then p̂ facet by facet.

    With `weights`, the fluxes are to serve in bounds: the weights take the place of c and α, and
    the fluxes vanish on an axis. In the cells that are flagged as `averaged`, the mean of the
    pulled-back A takes its place, which makes them as cheap as straight ones. The attribute
    `traces` is the global numbering of p̂.
    """

    def __init__(
        self,
        problem: ScalarProblem,
        element: Element,
        shift: complex,
        workload: Workload,
        weights: NormWeights | None = None,
        averaged: np.ndarray | None = None,
    ) -> None:
        self._problem, self._element, self._weights = problem, element, weights
        self._averaged = averaged
        layout = hybrid_layout(problem, element, workload)
        self._p, self._p_hat = layout.interior, layout.shared
        self.traces = layout.free.dofs
        self.dimension = mixed_spectrum_size(problem, element)
        self._liftings: list[tuple[slice | np.ndarray, Lifting]] = []
        self._reaction_blocks: list[tuple[slice | np.ndarray, slice, np.ndarray]] = []
        blocks, prefix = self._cell_matrices(shift), "rtpost_flux_" if weights else "rtpost_mixed_"
        super().__init__(layout, blocks, workload.symmetry(problem), prefix, problem.dtype)

    def fields(self, solutions: np.ndarray, *, transposed: bool) -> Eigenfields:
        p = Fields(self._element.scalar, solutions[..., self._p])
        u = Fields(self._element.flux, self.flux(solutions, transposed=transposed))
        has_trace = self._problem.boundary.has_trace_unknowns
        return Eigenfields(p, u, self._trace_fields(solutions) if has_trace else None)

    def flux(self, solutions: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The coefficients of u = A∇p + b p, or of A∇p for the transposed problem."""
        shape = *solutions.shape[:2], self._element.flux.size
        flux = np.empty(shape, np.result_type(solutions, self._problem.dtype))
        for cells, lift in self._liftings:
            flux[:, cells] = lift.flux(solutions[:, cells])
            if (extra := lift.magnetic_flux if transposed else lift.lower_order_flux) is not None:
                flux[:, cells] += apply(extra, solutions[:, cells, self._p])
        return flux

    def _trace_fields(self, solutions: np.ndarray) -> Fields:
        """p̂ as `Eigenfields.trace` holds it: fluxes whose reference normal components are p̂."""
        flux, shape = self._element.flux, solutions.shape[:2]
        table = value_table(flux.trace, cell_rule(flux.dim - 1, 2 * flux.trace.degree))
        nodal = solutions[..., self._p_hat].reshape(*shape, flux.dim + 1, flux.trace.size)
        moments = nodal @ table.mass * self._problem.facets.trace_unknown[..., None]
        moments = moments.reshape(*shape, flux.on_facets)
        return Fields(flux, np.pad(moments, [(0, 0), (0, 0), (0, flux.size - flux.on_facets)]))

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """a(trialᵢ, testᵢ) from the fluxes, which keep the digits that condensation loses."""
        coupled = tests @ coupling_matrix(self._element).T
        for cells, lift in self._liftings:
            if lift.magnetic_coupling is not None:
                coupled[:, cells] -= apply(lift.magnetic_coupling, tests[:, cells, self._p])
        energies = -np.sum(coupled * self.flux(trials), axis=(1, 2))
        for cells, dofs, blocks in self._reaction_blocks:
            images = apply(blocks, trials[:, cells, dofs])
            energies = energies + np.sum(tests[:, cells, dofs] * images, axis=(1, 2))
        return global_sum(self.comm, energies)

    def _cell_matrices(self, shift: complex) -> CellBlocks:
        """The shifted matrices in (p, p̂), by batch. Stores what `flux` and `energies` need."""
        problem, element, p = self._problem, self._element, self._p
        coupling = coupling_matrix(element)
        for batch, lift in self._batches_and_liftings():
            blocks: np.ndarray = lift.energies.astype(problem.dtype, copy=False)
            # The energies are not kept, since they take much memory.
            self._liftings.append((batch.cells, replace(lift, energies=np.empty(0))))
            if lift.lower_order_flux is not None:
                blocks[:, :, p] -= coupling.T @ lift.lower_order_flux
                if lift.magnetic_coupling is not None and lift.magnetic_flux is not None:
                    blocks[:, p] -= lift.magnetic_flux.mT @ coupling
                    blocks[:, p, p] += lift.magnetic_coupling.mT @ lift.lower_order_flux
            for rows, dofs, table, weight, mass in self._reaction_terms(batch):
                if shift and mass.any():
                    blocks[rows, dofs, dofs] += cell_matrices(shift * mass, table, table)
                if weight.any():
                    terms = cell_matrices(weight, table, table)
                    blocks[rows, dofs, dofs] += terms
                    self._reaction_blocks.append((batch.site.subset(rows).cells, dofs, terms))
            yield batch.cells, blocks

    def _batches_and_liftings(self) -> Iterator[tuple[Pullback, "Lifting"]]:
        element, regular = self._element, self._weights is not None
        batches = partial(pullbacks, self._problem, element.product_degree, element.flux.size)
        for batch in batches(only=None if self._averaged is None else ~self._averaged):
            yield batch, lifting(batch, element, regular=regular)
        for batch in () if self._averaged is None else batches(only=self._averaged):
            yield batch, _by_splitting(batch, element)

    def _reaction_terms(
        self, batch: Pullback
    ) -> Iterator[tuple[slice | np.ndarray, slice, Table, np.ndarray, np.ndarray]]:
        """The terms without derivatives, in the cells and then on Robin and Steklov facets.

        Each is (rows of the batch, their unknowns, the unknowns' basis, c or α, ρ or σ).
        """
        element, weights = self._element, self._weights
        reaction = weights.weight(batch) if weights else batch.reaction
        yield slice(None), self._p, value_table(element.scalar, batch.rule), reaction, batch.density
        for side in batch.robin_sides(element.product_degree):
            traces = value_table(element.flux.trace, side.trace_rule)
            alpha = weights.side_weight(side) if weights else side.alpha
            yield side.rows, trace_unknowns(element, side.facet), traces, alpha, side.mass


def hybrid_layout(problem: ScalarProblem, element: Element, workload: Workload) -> CellLayout:
    """The layout in which p is interior and p̂ is shared, except on Dirichlet facets. Collective."""
    flux, p = element.flux, slice(element.scalar.size)
    fixed = np.repeat(problem.facets.dirichlet, flux.trace.size, axis=1)
    free = FreeDofs(trace_dofs(problem, flux), fixed)
    traces = slice(p.stop, p.stop + flux.on_facets)
    return cell_layout(problem, free, p, traces, flux.trace_nodes, workload)


def trace_unknowns(element: Element, facet: int) -> slice:
    """The positions of p̂ on one local facet, among a cell's unknowns (p, p̂)."""
    dofs, first = element.flux.facet_dofs(facet), element.scalar.size
    return slice(first + dofs.start, first + dofs.stop)


@dataclass(frozen=True)
class Lifting:
    """The cell matrices that eliminate the flux on a batch; the module's docstring defines them.

    Attributes:
        energies: DᵀM⁻¹D, as (cells, unknowns, unknowns).
        flux: The map from x to the coefficients of −M⁻¹D x, which is u if b and m are 0.
        lower_order_flux: M⁻¹(W − T), whose product with p is added to u. None if b and m are 0.
        magnetic_coupling: T, or None.
        magnetic_flux: M⁻¹T, or None. In the transposed problem, it replaces `lower_order_flux`.
    """

    energies: np.ndarray
    flux: Callable[[np.ndarray], np.ndarray]
    lower_order_flux: np.ndarray | None = None
    magnetic_coupling: np.ndarray | None = None
    magnetic_flux: np.ndarray | None = None


class SplitFluxes(NamedTuple):
    """An orthonormal basis of the fluxes: the vectors with entries in P_k, and RT's few others.

    Each entry of the others is orthogonal to P_k. So a constant A leaves M block diagonal, and its
    large block is A⁻¹ times the identity. For the vectors in P_k, the tables have a component for
    each axis and a point for each function of P_k.
    """

    gradients: Table  # the rows of −D for the vectors in P_k, which give a discrete gradient of x
    functions: Table  # those vectors' coefficients in the element's basis
    others: Table  # the values of the other fluxes at quadrature points
    other_gradients: np.ndarray  # their rows of −D
    other_functions: np.ndarray  # their coefficients in the element's basis


def lifting(batch: Pullback, element: Element, *, regular: bool = False) -> Lifting:
    """The `Lifting` of a batch, whose rule must suit the element.

    Fluxes that are to be `regular` pay the penalty that makes them vanish on an axis.
    """
    problem = batch.problem
    varies_in_cells = batch.compliance.shape[2] > 1
    if varies_in_cells or problem.summary.convective or problem.magnetic:
        return _by_inversion(batch, element, regular=regular)
    return _by_splitting(batch, element)


def nearest_fluxes(batch: Pullback, element: Element, field: np.ndarray) -> np.ndarray:
    """The coefficients of the broken fluxes nearest to `field`, in the mean of the compliance."""
    split, compliance = split_fluxes(element), batch.mean(batch.compliance)
    scalars = value_table(orthonormal_basis(element.dim, element.order), batch.rule)
    polynomial_part = np.array([scalars.moments(component[None]).mT for component in field])
    moments = value_table(element.flux, batch.rule).moments(tensors.times(compliance, field))
    inverse = invert(cell_matrices(compliance, split.others, split.others))
    others = apply(inverse, moments @ split.other_functions.T)
    return split.functions.moments(polynomial_part) + others @ split.other_functions


def _by_splitting(batch: Pullback, element: Element) -> Lifting:
    """The `Lifting` for the mean of the pulled-back A on each cell, from the `SplitFluxes`."""
    split, stiffness = split_fluxes(element), batch.mean(batch.stiffness)
    energies = cell_matrices(stiffness, split.gradients, split.gradients)
    # However thin the cell, this block is well conditioned.
    lift = invert(cell_matrices(batch.mean(batch.compliance), split.others, split.others))
    lift = lift @ split.other_gradients
    energies += split.other_gradients.T @ lift

    def flux(x: np.ndarray) -> np.ndarray:
        polynomial_part = tensors.times(stiffness, split.gradients.evaluate(x))
        return split.functions.moments(polynomial_part) + apply(lift, x) @ split.other_functions

    return Lifting(energies, flux)


def _by_inversion(batch: Pullback, element: Element, *, regular: bool = False) -> Lifting:
    """The `Lifting` for any coefficients and cells, from the inverse of the whole of M."""
    D, vectors = coupling_matrix(element), value_table(element.flux, batch.rule)
    mass, size = cell_matrices(batch.compliance, vectors, vectors), element.flux.size
    if regular:
        add_axis_penalty(mass, batch, element.flux)
    thin, roots = _inverse_roots(batch, vectors, mass)
    mass[thin] = np.eye(size)  # safe to invert; the results are replaced below
    inverse = invert(mass) if np.isrealobj(mass) else np.linalg.inv(mass)
    lift = (inverse.reshape(-1, size) @ -D).reshape(len(mass), size, -1)
    energies, halves = -D.T @ lift, roots @ D
    inverse[thin], lift[thin] = roots.mT @ roots, -roots.mT @ halves
    energies[thin] = halves.mT @ halves
    lower_order = None
    if batch.problem.summary.convective:
        velocity, scalars = tensors.times(batch.compliance, batch.drift), element.scalar
        lower_order = inverse @ cell_matrices(velocity, vectors, value_table(scalars, batch.rule))
    if not batch.problem.magnetic:
        return Lifting(energies, partial(apply, lift), lower_order)
    magnetic_flux = inverse @ (T := magnetic_coupling_matrices(batch, element))
    lower_order = -magnetic_flux if lower_order is None else lower_order - magnetic_flux
    return Lifting(energies, partial(apply, lift), lower_order, T, magnetic_flux)


def _inverse_roots(
    batch: Pullback, basis: Table, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the batch's cells are thin, and for each of those an R with M⁻¹ = RᵀR.

    In a cell of aspect ratio r, DᵀM⁻¹D is rounded by εr³ of a neighbour's stiffness, which leaves
    nothing from r = 1e5 on. (RD)ᵀRD is rounded by εr.
    """
    if np.iscomplexobj(mass):  # which has no such root
        return np.zeros(len(mass), bool), mass[:0]
    diagonal = np.einsum("aaqc->ca", batch.mean(batch.compliance))
    thin = diagonal.sum(1) * batch.mean(np.trace(batch.stiffness))[0] > _MAX_ANISOTROPY
    thin |= batch.axial
    # Rounding may have made M indefinite, so its diagonal is raised by that much.
    gross = diagonal[thin] @ (basis.weighted * basis.values).sum(1)
    raised = mass[thin] + _MASS_ROUNDING * gross[:, None] * np.eye(mass.shape[1])
    return thin, np.linalg.inv(np.linalg.cholesky(raised))


@cache
def coupling_matrix(element: Element) -> np.ndarray:
    """D x = (p, div v) − ⟨p̂, v·n⟩, with a row for each flux v and a column for each of (p, p̂)."""
    flux, rule = element.flux, cell_rule(element.dim, 2 * element.scalar.degree)
    scalars = value_table(element.scalar, rule).values[0]
    divergence = derivative_table(flux, rule).weighted[0].T @ scalars
    return np.hstack([divergence, -np.eye(flux.size, flux.on_facets)])


def magnetic_coupling_matrices(batch: Pullback, element: Element) -> np.ndarray:
    """T p = (im p, v) on each cell, with a row for each flux v and a column for each p."""
    vectors, scalars = (value_table(one, batch.rule) for one in (element.flux, element.scalar))
    return cell_matrices(batch.magnetic_coupling, vectors, scalars)


@cache
def split_fluxes(element: Element) -> SplitFluxes:
    """The `SplitFluxes` of a mixed element, on the reference cell."""
    dim, degree = element.dim, 2 * element.order + 2
    # Basix orders this basis by degree, so it starts with that of P_k.
    richer, rule = orthonormal_basis(dim, element.order + 1), cell_rule(dim, degree)
    table, size = value_table(richer, rule), orthonormal_basis(dim, element.order).size
    values, count = table.values[0], element.flux.size - dim * size
    # RT adds x times the polynomials of degree k, of which only the highest terms are new.
    products = rule.points.T[..., None] * values[:, size - count : size]
    added = table.weighted[0, :, size:].T @ products
    others = np.linalg.qr(np.vstack(added))[0].reshape(added.shape)

    # −D, integrated by parts: −(p, div v) in the cell, and ⟨p̂, v·n⟩ on each facet.
    traces = value_table(element.flux.trace, cell_rule(dim - 1, degree)).values[0]
    scalars = value_table(element.scalar, rule).values[0]
    by_parts = [-derivative_table(richer, rule).weighted.mT @ scalars]
    for facet, normal in enumerate(facet_normals(dim)):
        moments = value_table(richer, facet_rule(dim, degree, facet)).weighted[0].T @ traces
        by_parts.append(np.multiply.outer(normal, moments))
    gradients = np.concatenate(by_parts, axis=2)

    # The element's basis has these coordinates in the new one, so their inverse leads back.
    other_values, basis = values[:, size:] @ others, value_table(element.flux, rule).weighted
    coordinates = [*(values[:, :size].T @ basis), (other_values.mT @ basis).sum(0)]
    functions = np.linalg.inv(np.vstack(coordinates)).T
    return SplitFluxes(
        Table(gradients[:, :size], np.ones(size)),
        Table(functions[: dim * size].reshape(dim, size, -1), np.ones(size)),
        Table(other_values, rule.weights),
        (others.mT @ gradients[:, size:]).sum(0),
        functions[dim * size :],
    )
