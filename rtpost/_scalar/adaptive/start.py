"""The mesh and the element with which the adaptive loop begins (docs/methods.md#the-first-mesh).

The first mesh is the given one, refined until a solve on it can show where to refine further. All
functions are collective.
"""

from dataclasses import replace

import numpy as np

from rtpost._adapt.history import Clock
from rtpost._adapt.refinement.cost_model import least_work
from rtpost._adapt.tuning import MAX_RAISE
from rtpost._coefficients.cell_ranges import find_cell_ranges, pole_tolerance
from rtpost._coefficients.sites import Subsimplices
from rtpost._mesh.connectivity import periodic_vertices
from rtpost._mesh.curved.fitting import refit_if_possible
from rtpost._mesh.domain import (
    Domain,
    bounding_box,
    corners,
    diameters,
    longest_edges,
    num_owned_cells,
)
from rtpost._mesh.functions.points import PointLocator, map_reference_points
from rtpost._mesh.reference_cell import barycentric, edge_ends
from rtpost._mesh.refinement.bisection import (
    as_refinable,
    divisible_cells,
    rebalanced,
    split_cells,
    split_edges,
    uniformly_refined,
)
from rtpost._mesh.simplices import heights
from rtpost._mesh.tensors import largest_by_cell
from rtpost._mesh.vertices import insert_vertex, move_nearest_vertex
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any, global_max
from rtpost._scalar.adaptive import tuning
from rtpost._scalar.adaptive.equation import ScalarEquation
from rtpost._scalar.adaptive.options import ScalarOptions, cells_for_modes
from rtpost._scalar.adaptive.orders import solve_work
from rtpost._scalar.adaptive.prediction import PredictedErrors, obeys_weyl_law
from rtpost._scalar.cells.dofs import mixed_spectrum_size
from rtpost._scalar.cells.pullback import mean_diffusion_and_density
from rtpost._scalar.cells.resolution import peclet_numbers, thin_cells
from rtpost._scalar.cells.singularities import vertices_at_poles
from rtpost._scalar.cells.weakened_form import cell_losses
from rtpost._scalar.element import Element, checked_element, order_range
from rtpost._scalar.problem.comparison import (
    CRITICAL_STRENGTH,
    MAX_BOUNDED_STRENGTH,
    hardy_strengths,
    nonsmooth_magnetic_cells,
)
from rtpost._scalar.problem.jumps import fit_mesh_to_jumps
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.support import is_supported, obstacle_to_bounds
from rtpost._scalar.problem.symmetry import axis_width
from rtpost._scalar.spectrum.location import definite_shift
from rtpost._scalar.spectrum.search import InertiaCounts

CONFORMING_INSTEAD = (
    "Mixed elements would have spurious eigenvalues in thin cells or at a pole, so conforming "
    "elements were used instead."
)


def first_equation(
    problem: ScalarProblem, options: ScalarOptions, clock: Clock
) -> tuple[ScalarEquation, list[str]]:
    """The equation on the first mesh, with an element that suits it, and any note. Collective."""
    with clock.phase("refine"):
        cut = fit_mesh_to_jumps(problem) if options.adapt else problem
        if cut is not problem and (for_cut := options.for_mesh(cut)).allow_new_mesh(cut):
            problem, options = cut, for_cut
        start, options = _with_predicted_mesh(_first_mesh(problem, options), options)
    if problem.summary.unfitted_jumps:
        # Only now is it known whether the mesh follows the jumps, and so which order suits.
        options = replace(options, element=replace(options, refine=0).for_mesh(start).element)
    with clock.phase("solve"):
        conforming = _element_without_spurious_modes(start, options)
    if not conforming:
        return ScalarEquation(start, options), []
    options = replace(options, element=conforming, estimator="bank-weiser")
    return ScalarEquation(start, options), [CONFORMING_INSTEAD]


def _element_without_spurious_modes(
    problem: ScalarProblem, options: ScalarOptions
) -> Element | None:
    """The conforming element that must stand in for the options' mixed one, if any must.

    A mixed pₕ can vary along a thin cell without its neighbours, at the cost of that cell's energy
    alone. If the cell is heavy or soft, such modes lie far below the true spectrum. See
    docs/methods.md#spurious-eigenvalues-on-thin-cells.
    """
    element, engine, comm = options.element, options.engine, problem.domain.comm
    if not element.mixed and not global_any(comm, thin_cells(problem)):
        # Only where they may stand in do conforming elements have all the orders of mixed ones.
        checked_element(element.family, element.order, element.dim)
    if options.estimator_given or not element.mixed:
        return None
    if not is_supported(problem, "element 'lagrange'") or (
        options.compiles_forms and not is_supported(problem, "element 'lagrange' with solver 'ufl'")
    ):
        return None
    conforming = Element("lagrange", max(element.order + 1, 2), element.dim)
    if global_any(comm, hardy_strengths(problem)):  # a mixed pₕ need not obey Hardy's inequality
        shift, _ = definite_shift(engine, problem, conforming)
        if not engine.is_definite(problem, element, 4 * abs(shift)):
            return conforming
    if not global_any(comm, thin := thin_cells(problem)):
        return None
    counts, modes = InertiaCounts(engine, problem, conforming, {}, None), options.places.stop
    if counts.dimension <= modes:
        return None
    top, _ = counts.value_with_count(modes + 1, 1, 1 + modes // 8)
    # The lowest spurious mode is near the value at which the separator's θ is (k + 1)².
    spurious = cell_losses(problem, top)[thin] > (element.order + 1) ** 2
    return conforming if global_any(comm, spurious) else None


def _first_mesh(problem: ScalarProblem, options: ScalarOptions) -> ScalarProblem:
    """The problem on its first mesh. Without `adapt`, that has only the uniform refinements."""
    domain = problem.domain
    for _ in range(options.refine):
        domain = refit_if_possible(uniformly_refined(domain))
    if not options.adapt:
        return _on(problem, domain)
    least = cells_for_modes(options.element, options.places.stop)
    varying = not problem.constant_on_cells
    domain = as_refinable(domain)
    while domain.cells < least or (
        varying and domain.cells < tuning.CELLS_FOR_SAMPLING and _has_room(domain, options)
    ):
        domain = _refined_evenly(domain)
    domain = _with_enough_mass(problem, domain, options)
    if domain.dim == 1 and problem.azimuthal is not None:
        domain = _graded_towards_axis(domain)
    if varying:
        problem = _with_poles_at_vertices(_on(problem, domain))
        domain = _refined_at_features(problem, options)
        problem = _with_poles_at_vertices(_on(problem, domain))
        problem = _refined_for_magnetic_potential(_graded_towards_hardy_poles(problem), options)
        domain = problem.domain
    return _on(problem, _refined_for_boundary_layers(problem, domain, options))


def _refined_evenly(domain: Domain) -> Domain:
    """The uniform refinement; in 1D, without splitting the very short cells."""
    if domain.dim > 1:
        return uniformly_refined(domain)
    # Splitting a thin layer would only add rounding.
    lengths = diameters(domain)
    return rebalanced(split_cells(domain, lengths > global_max(domain.comm, lengths) / 100)[0])


def _on(problem: ScalarProblem, domain: Domain) -> ScalarProblem:
    return problem if domain is problem.domain else problem.on(domain)


def _has_room(domain: Domain, options: ScalarOptions) -> bool:
    """Whether a uniform refinement would stay within `max_unknowns`."""
    return options.element.unknowns(domain) * 2**domain.dim <= options.max_unknowns


def _with_enough_mass(problem: ScalarProblem, domain: Domain, options: ScalarOptions) -> Domain:
    """Refine where the mass is, until the discrete problem has many more modes than are wanted."""
    element = options.element
    least = cells_for_modes(element, options.places.stop) * element.scalar.size
    while not problem.full_mass and _has_room(domain, options):
        moved = problem.on_keeping_summary(domain)
        own = mean_diffusion_and_density(moved)[1] - problem.boundary.steklov_density
        heavy = ~moved.massless & (own > tuning.LIGHT_DENSITY * problem.summary.density)
        marked = heavy | (moved.facets.steklov.any(1) & (domain.dim > 1))
        enough = mixed_spectrum_size(moved, element, heavy) >= least
        if enough or not global_any(domain.comm, marked):
            break
        domain = rebalanced(split_cells(domain, marked)[0])
    return domain


def _graded_towards_axis(domain: Domain) -> Domain:
    """A 1D mesh graded towards a thin wire, around which the modes vary like log r."""
    while True:
        radii = np.sort(corners(domain)[..., 0])
        wide = (radii[:, 0] > axis_width(domain)) & (radii[:, 1] > 2 * radii[:, 0])
        if not global_any(domain.comm, wide := wide & divisible_cells(domain)):
            return rebalanced(domain)
        domain = split_cells(domain, wide)[0]


def _with_poles_at_vertices(given: ScalarProblem, *, moving: bool = True) -> ScalarProblem:
    """The problem on a mesh with a vertex at each pole. If `moving`, a near vertex may go there."""
    problem = given
    for _ in range(tuning.POLE_SEARCHES):
        domain, poles = problem.domain, problem.summary.poles
        while len(poles):  # each cell around a pole has found it
            domain = _with_vertex_at(domain, poles[0], moving=moving)
            poles = poles[np.linalg.norm(poles - poles[0], axis=1) > pole_tolerance(domain)]
        if domain is problem.domain:
            break
        problem = problem.on(domain)
    if moving and problem.summary.unfitted_jumps != given.summary.unfitted_jumps:
        # A moved vertex has left a jump, which the mesh then no longer follows.
        return _with_poles_at_vertices(given, moving=False)
    return problem


def _with_vertex_at(domain: Domain, point: np.ndarray, *, moving: bool) -> Domain:
    """The mesh with a vertex at `point`: a new one, or if `moving` perhaps the nearest one."""
    comm, near = domain.comm, pole_tolerance(domain)
    while True:
        locator = PointLocator(domain.mesh)
        hits = locator.find(point[None])
        depths = comm.allgather(hits.depths.max(initial=-np.inf))
        cell = weights = None
        is_periodic = periodic_vertices(domain)
        if comm.rank == np.argmax(depths) and len(hits.cells):
            # In a curved cell, it takes one more step of Newton's method to be exact to rounding.
            cell = hits.cells[0]
            (x,), (jacobian,) = map_reference_points(locator.maps, hits.cells, hits.reference)
            step = np.linalg.solve(jacobian, point - locator.maps.values[cell, 0] - x)
            weights = barycentric(hits.reference[0] + step)
            weights[weights * heights(corners(domain, hits.cells))[0] < near / 4] = 0
            if is_periodic[cell, weights > 0].all() and not weights.all():
                weights = None  # one side would get a vertex, and not the other
        found = comm.bcast(weights, root=int(np.argmax(depths)))
        if found is None or np.count_nonzero(found) <= 1:
            return domain
        if found[found > 0].min() >= tuning.MIN_VERTEX_WEIGHT:
            return insert_vertex(domain, cell, weights)
        # A vertex on the nearest facet or edge, or the nearest vertex, may be free to move there.
        nearest = None if weights is None else weights * (weights >= tuning.MIN_VERTEX_WEIGHT)
        if moving and (moved := move_nearest_vertex(insert_vertex(domain, cell, nearest), point)):
            return moved
        domain, _ = split_cells(domain, np.arange(num_owned_cells(domain)) == cell)


def _refined_at_features(problem: ScalarProblem, options: ScalarOptions) -> Domain:
    """Refine towards poles, and where a cell may hide a well or a barrier that matters to a mode.

    Solves would find those cells too, but at a far higher price.
    """
    domain, summary = problem.domain, problem.summary
    if not {"A", "c", "rho"} <= set(summary.ranges):
        return domain
    comm, dim, residues = domain.comm, domain.dim, summary.ranges["c"].residues
    charge = global_max(comm, [0, *residues[np.isfinite(residues)]])
    # The cells at a pole Z/r hold about (Zh/A)^(dim − 1) of the energy of a mode that it binds.
    # In 1D, where the mode vanishes there, they hold (Zh/A)², as they do on an axis.
    power = dim - 1 if dim > 1 and problem.azimuthal is None else 2
    tolerated = max(options.tol, 1e-9) ** (1 / power) if charge else 1
    most, (low, high) = domain.cells + tuning.CELLS_FOR_FEATURES, bounding_box(domain)
    fresh = np.ones(num_owned_cells(domain), bool)
    while _has_room(domain, options):
        A, c, rho = (
            find_cell_ranges(problem.coefficients[n], domain, fresh, positive=n != "c")
            for n in ("A", "c", "rho")
        )
        if not (A and c and rho):
            break
        sizes, barriers = diameters(domain), largest_by_cell(A.oscillation)
        strength = sizes**2 * (c.oscillation + 20 * summary.scale * rho.oscillation)
        strength += barriers * sizes / np.linalg.norm(high - low)
        limits = np.where(fresh & ~A.singular & divisible_cells(domain), A.least, np.inf)
        jumps = A.unfitted_jumps | c.unfitted_jumps | rho.unfitted_jumps
        strong = strength > limits * np.where(jumps, 1, tolerated)
        poles = vertices_at_poles(problem.on_keeping_summary(domain))
        pole_edges, rows = poles[:, edge_ends(dim)].any(2), np.flatnonzero(poles.any(1))
        coarse = charge * sizes > tolerated * limits
        deviations = Subsimplices.of_cells(domain, rows, 0.0).jacobian_deviations()
        coarse[rows] |= deviations > tuning.MAX_JACOBIAN_DEVIATION
        # In space, splitting all edges of a cell spreads to many others.
        edges = strong[:, None] & (longest_edges(domain) | (dim < 3)) | pole_edges & coarse[:, None]
        if not global_any(comm, edges):
            break
        finer, parents = split_edges(domain, edges)
        if finer.cells > most:
            break
        domain, fresh = finer, np.bincount(parents)[parents] > 1
    return rebalanced(domain)


def _graded_towards_hardy_poles(problem: ScalarProblem) -> ScalarProblem:
    """In 1D, grade towards a pole like −1/r² until it has bounds; refuse one that is critical."""
    while True:
        domain, strengths = problem.domain, hardy_strengths(problem)
        if global_any(domain.comm, (strengths >= CRITICAL_STRENGTH) & ~divisible_cells(domain)):
            raise InputError(
                "c has a pole at an end that attracts about as strongly as -A/(4*r^2), or more so. "
                "Beyond that critical strength there is no lowest eigenvalue, and at it no mesh "
                "resolves the modes. If that term comes from polar coordinates, leave it out, and "
                "multiply A, c and rho by r"
            )
        marked = (strengths > MAX_BOUNDED_STRENGTH) & divisible_cells(domain)
        if not global_any(domain.comm, marked):
            return problem
        for _ in range(tuning.HALVINGS_AT_ONCE):
            at_poles = vertices_at_poles(problem.on_keeping_summary(domain)).any(1)
            domain, parents = split_cells(domain, at_poles & marked & divisible_cells(domain))
            marked = marked[parents]
        problem = problem.on(rebalanced(domain))


def _refined_for_magnetic_potential(
    problem: ScalarProblem, options: ScalarOptions
) -> ScalarProblem:
    """Refine until the magnetic potential is smooth on each cell, as bounds need, if cheap."""
    finer, most = problem, problem.domain.cells + tuning.CELLS_FOR_FEATURES
    while options.bounds and not obstacle_to_bounds(finer) and _has_room(finer.domain, options):
        domain = finer.domain
        hidden = nonsmooth_magnetic_cells(finer) & divisible_cells(domain)
        if not global_any(domain.comm, hidden):
            return finer
        if (domain := split_cells(domain, hidden)[0]).cells > most:
            break
        finer = finer.on(rebalanced(domain))
    return problem


def _refined_for_boundary_layers(
    problem: ScalarProblem, domain: Domain, options: ScalarOptions
) -> Domain:
    """Refine where a drift or a negative Robin coefficient makes boundary layers.

    Cells far wider than such a layer would put spurious eigenvalues among the lowest.
    """
    while (problem.summary.convective or problem.negative_robin) and _has_room(domain, options):
        peclet = peclet_numbers(problem.on_keeping_summary(domain))
        coarse = peclet > 2 * options.element.scalar.degree + 2
        if not global_any(domain.comm, coarse):
            break
        domain = rebalanced(split_cells(domain, coarse)[0])
    return domain


def _with_predicted_mesh(
    problem: ScalarProblem, options: ScalarOptions
) -> tuple[ScalarProblem, ScalarOptions]:
    """The problem on a mesh on which one solve may well meet the tolerance, if one is predicted.

    The options have another order if its mesh turns out to need less work.
    """
    element, places = options.element, options.places
    plain = problem.self_adjoint and element.mixed and not (options.marking or problem.adapted)
    if not (options.adapt and plain and obeys_weyl_law(problem)):
        return problem, options
    errors = PredictedErrors.of(problem, places, options.tol, bounds=options.bounds)

    def build(order: int) -> tuple[float, tuple[Domain, Element]] | None:
        one = replace(element, order=order)
        if not (mesh := errors.mesh(one, options.max_unknowns)):
            return None
        return (solve_work(problem, one, mesh.cells, places), (mesh, one))

    if not (first := build(element.order)) or first[1][0] is problem.domain:
        return problem, options
    orders = order_range(element.family, element.dim) if options.may_change_order else ()
    others = [replace(element, order=k) for k in orders if 0 < k - element.order <= MAX_RAISE]
    rivals = {one.order: solve_work(problem, one, errors.cells(one), places) for one in others}
    domain, element = least_work(first, rivals, build)
    return _on(problem, domain), replace(options, element=element)
