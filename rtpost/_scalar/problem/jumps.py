"""A new mesh of a shape or a polygon, which follows the jumps and kinks of the coefficients.

See docs/coefficients.md#jumps-that-the-mesh-follows. In each cell of that mesh, an inequality in a
formula is either true throughout or false throughout. The cells are sorted into regions by which
ones hold, and in each region the formulas are smooth, and often mere numbers.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from rtpost._coefficients import switches
from rtpost._coefficients.cell_ranges import rounding_length
from rtpost._coefficients.formula import as_number
from rtpost._geometry.shapes.bodies import Cut, Quadric
from rtpost._geometry.shapes.meshing import mesh_along_cuts
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.domain import (
    Domain,
    boundary_and_interface_facets,
    corners,
    extent,
    layout_of,
    physical_points,
    plan_of,
    with_cell_labels,
)
from rtpost._mesh.simplices import facet_vertices
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any
from rtpost._scalar.problem.films import worst_film
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.summary import summarise_coefficients

_MAX_CUTS = 200  # the most planes and quadrics that a mesh is fitted to
_SAMPLES = 24  # the points well inside each cell at which the branches are read
_FINEST_GAP = 1e-8  # relative to the domain; a thinner gap could be lost in meshing
_LEAST_RADIUS = 100  # of a quadric, in finest gaps


def fit_mesh_to_jumps(problem: ScalarProblem) -> ScalarProblem:
    """The problem on a mesh that follows its jumps, or else `problem` itself. Collective."""
    plan, dim = plan_of(problem.domain), problem.domain.dim
    if plan is None:
        return problem
    bounds = plan.outline.bounds * plan.scale
    graphs = {entry: switches.record_graph(entry, dim) for entry in _formulas(problem)}
    cuts_of = {  # for each entry, the cuts of each of its steps and kinks
        entry: switches.switching_cuts(graph, bounds) if isinstance(graph, switches.Call) else {}
        for entry, graph in graphs.items()
    }
    every = {cut for own in cuts_of.values() for cuts in own.values() for cut in cuts}
    near = rounding_length(problem.domain)
    cuts = _distinct_cuts(meeting := [cut for cut in every if cut.crosses_box(bounds)], near)
    if not 0 < len(cuts) <= _MAX_CUTS or _are_too_fine(cuts, problem.domain, near):
        return problem
    try:
        duplicates = sorted(set(meeting).difference(cuts), key=repr)
        domain = mesh_along_cuts(plan, cuts, problem.domain.comm, duplicates)
        film = worst_film(domain, problem.coefficients, problem.summary)
    except InputError:
        return problem

    # Each distinct row of an old label and the signs of all switches becomes a new label.
    calls = [call for own in cuts_of.values() for call in own]
    weights = 1 + 3 * np.random.default_rng(0).random((_SAMPLES, dim + 1))
    samples = physical_points(domain, weights[:, 1:] / weights.sum(1, keepdims=True)).T
    answers = [layout_of(domain).cell_labels]
    for entry, own in cuts_of.items():
        signs = switches.certain_signs(graphs[entry], samples) if own else {}
        answers += [signs[call] for call in own]
    own_rows, rows = np.unique(np.column_stack(answers), axis=0, return_inverse=True)
    cases = np.unique(np.concatenate(domain.comm.allgather(own_rows)), axis=0).tolist()
    label_of = {tuple(case): label for label, case in enumerate(cases)}
    labels = np.array([label_of[tuple(row)] for row in own_rows.tolist()], np.int32)[rows]
    origins = [case[0] for case in cases]
    domain = with_rounded_nodes(with_cell_labels(domain, labels, origins))

    def known_signs(label: int, entry: Any) -> tuple[tuple[switches.Call, float], ...]:
        known, own = zip(calls, cases[label][1:], strict=True), cuts_of.get(entry, ())
        return tuple((call, float(answer)) for call, answer in known if answer and call in own)

    coefficients = {
        name: one.split_by_cases(origins, known_signs, partial(_simplified_entry, graphs, dim))
        for name, one in problem.coefficients.items()
    }
    summary = summarise_coefficients(domain, coefficients, problem.boundary.steklov_density)
    return replace(problem, domain=domain, coefficients=coefficients, summary=summary, film=film)


def _formulas(problem: ScalarProblem) -> Iterator[Callable[[Any], Any]]:
    """The entries of all coefficients and Robin conditions that are not numbers."""
    for coefficient in (*problem.coefficients.values(), *problem.boundary.formulas):
        for _, entries in coefficient.pieces(problem.domain):
            yield from filter(callable, entries.flat)


def _distinct_cuts(cuts: list[Cut], near: float) -> list[Cut]:
    """The `cuts` that differ by more than `near`, in an order that all ranks share."""
    kept: list[Cut] = []
    for cut in sorted(cuts, key=repr)[: 4 * _MAX_CUTS]:
        if not any(cut.is_close_to(other, near) for other in kept):
            kept.append(cut)
    return kept if len(cuts) <= 4 * _MAX_CUTS else []


def _are_too_fine(cuts: list[Cut], domain: Domain, near: float) -> bool:
    """Whether a cut almost touches a vertex or another cut, or encloses almost nothing."""
    finest = _FINEST_GAP * extent(domain)
    cells, facets = np.nonzero(boundary_and_interface_facets(domain))
    vertices = corners(domain)[cells[:, None], facet_vertices(domain.dim)[facets]]
    gaps = (abs(cut.distances(vertices)) for cut in cuts)
    grazing = [((near < gap) & (gap < finest)).any() for gap in gaps]
    crowded = any(one.is_close_to(other, finest) for one, other in combinations(cuts, 2))
    radii = [min(cut.half_axes) for cut in cuts if isinstance(cut, Quadric)]
    tiny = any(radius < _LEAST_RADIUS * finest for radius in radii)
    return global_any(domain.comm, grazing) or crowded or tiny


def _simplified_entry(graphs: dict[Any, Any], dim: int, entry: Any, answers: tuple) -> Any:
    """The `entry` with these `answers` to its switches, as a number or a shorter formula."""
    if not answers:
        return entry
    whole, signs = graphs[entry], dict(answers)
    graph = switches.record_graph(lambda site: switches.evaluate_graph(whole, site.x, signs), dim)
    if not isinstance(graph, switches.Call):
        return as_number(np.asarray(graph).item(), "a coefficient")
    return lambda site: switches.evaluate_graph(graph, site.x, {})
