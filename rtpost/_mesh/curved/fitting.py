"""Fitting curved cells to the true geometry, and measuring the misfit that remains.

The misfit of a cell bounds ‖DΦ − I‖ in it, for a map Φ from the mesh onto the true domain. See
docs/geometry.md#the-misfit and docs/geometry.md#how-the-misfit-is-measured. Unlike
refinement, fitting changes the meshed domain, so earlier counts of eigenvalues no longer hold.

The misfit is measured in two ways. The distance from the mesh's nodes to the geometry cannot show a
groove that lies between the nodes. On splines, and other sides that are not round, the distance to
the mesh from *probes* does; these are points in each knot span.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import combinations

import numpy as np
import scipy
from basix.finite_element import FiniteElement

from rtpost._mesh import layout, reference_cell, tensors
from rtpost._mesh.distortion import misfits
from rtpost._mesh.domain import (
    Domain,
    cell_entities,
    corners,
    global_vertices,
    largest_coordinate,
    num_owned_cells,
    sum_by_entity,
)
from rtpost._mesh.elements import cell_rule
from rtpost._mesh.layout import CAD_ENTITIES, GEOMETRY, MISFIT, RELATIVE_GEOMETRY, Projection
from rtpost._mesh.reference_cell import CellPolynomial, barycentric, lagrange_element
from rtpost._mesh.simplices import COORDINATE_ROUNDING, edge_vectors, number_vertex_sets
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any, on_root

LOST_DETAIL_NOTE = "The first mesh cuts off a sharp detail"  # starts one of `Layout.alterations`
MAX_GEOMETRY_DEGREE = {2: 8, 3: 10}  # by dimension: the highest degree of the cells' maps
_EXTRA_DEGREE = {2: 4, 3: 2}  # of the nodes at which the misfit is measured, by dimension
_MISFIT_SAFETY = 2  # a factor for what lies between those nodes
_NONLOCAL_MISFIT = 1.0  # a cell with a larger misfit gives this one to its neighbours
_NOISE = 32 * np.finfo(float).eps  # of a point on a surface, relative to the largest coordinate
# The least det J of a valid cell, relative to that of the straight cell before it was moved.
_MIN_INTERIOR_VOLUME = 0.02
_MIN_BOUNDARY_VOLUME = -1e-6

# For the distances from probes to the mesh.
_LATTICE_DEGREE = 7  # of the points on each simplex from which the search starts
_STARTING_POINTS = 60  # lattice points around a probe, whose simplices may hold its nearest point
_NEWTON_STEPS = 5  # for the nearest point of one simplex
# Smaller angles are noise, since gmsh's built-in kernel takes tangents from differences. They
# matter only through the distance that they cause.
_MIN_SINE = 1e-6


def fit_to_geometry(
    domain: Domain, project: Projection | None, degree: int | None = None
) -> tuple[Domain, np.ndarray, np.ndarray]:
    """Move the cells onto their CAD entities, and measure their misfit. Collective.

    A cell that would fold keeps its shape, and with it its misfit. If a `degree` is given, the
    cells get it; it must be even, and no lower than theirs. Only rank 0 needs to `project`.

    Returns:
        The fitted domain, flags for the cells that kept their shape, and the `_spline_deviations`.
    """
    dim, fields = domain.dim, dict(domain._layout.fields)
    active = (fields[CAD_ENTITIES].values > 0).any(1)
    if MISFIT in fields:
        active &= misfits(domain) > 0
    degree = degree or fields[GEOMETRY].degree
    fields.setdefault(GEOMETRY, CellPolynomial(1, corners(domain)))
    maps = fields.keys() & {GEOMETRY, RELATIVE_GEOMETRY}
    fields |= {
        key: fields[key].of_degree(degree).straightened(fields[key].is_affine) for key in maps
    }
    rows = np.flatnonzero(active)
    projector = _NodeProjector(domain, rows, fields[GEOMETRY], project)
    shape = CellPolynomial(degree, fields.get(RELATIVE_GEOMETRY, fields[GEOMETRY]).values[rows])

    # Find the displacement `shift` of the nodes, and hold more of them still until no cell folds.
    entities, stuck = fields[CAD_ENTITIES].values[rows], np.zeros(len(active), bool)
    free = entities
    while True:
        shift = CellPolynomial(1, np.zeros((len(rows), dim + 1, dim)))
        # Polynomials follow the projection of a close curve far better than that of a chord.
        for stage in range(2, degree + 1, 2):
            shift = projector.onto(free, shift.of_degree(stage), evenly=True)
        moved = CellPolynomial(degree, shape.values + shift.values)
        folded = rows[_folded_cells(shift, moved) & ~stuck[rows]]
        if not global_any(domain.comm, len(folded)):
            break
        stuck[folded] = True
        # A sub-simplex is held if all its vertices belong to stuck cells.
        held = layout.vertex_masks(_vertices_of(domain, stuck)[rows])
        free = np.where(np.arange(2 ** (dim + 1)) & ~held[:, None], entities, 0)

    # Measure the misfit. What a higher degree would still move is the displacement Φ − I.
    sampled = shift.of_degree(degree + _EXTRA_DEGREE[dim])
    remaining = replace(sampled, values=projector.onto(entities, sampled).values - sampled.values)
    misfit = np.zeros(len(active))
    misfit[rows] = _MISFIT_SAFETY * _gradient_norms(remaining, moved)
    for key in maps:
        fields[key].values[rows] += shift.values
    domain = Domain(domain._base, replace(domain._layout, fields=fields), domain._remainders)
    # A detail of a spline may lie between all the nodes, and reach far beyond the cell.
    sines, depths = deviations = _spline_deviations(domain, project)
    misfit = np.maximum(misfit, _MISFIT_SAFETY * (sines + np.maximum(depths, depths**dim)))
    # A map with a large gradient cannot be confined to one cell.
    beside = _vertices_of(domain, misfit > _NONLOCAL_MISFIT).any(1)
    fields[MISFIT] = CellPolynomial(0, np.maximum(misfit, beside * _NONLOCAL_MISFIT)[:, None, None])
    return domain, stuck, deviations


@contextmanager
def open_projection(domain: Domain) -> Iterator[Projection | None]:
    """The projection onto the true geometry on rank 0, and None on the others. Collective."""
    model = domain._layout.model
    assert model
    with ExitStack() as stack:
        yield on_root(domain.comm, lambda: stack.enter_context(model.opened()))


def refit_if_possible(domain: Domain) -> Domain:
    """A refined domain fitted to its geometry, if that can still be read. Collective."""
    if domain._layout.model and global_any(domain.comm, misfits(domain)):
        with suppress(InputError), open_projection(domain) as project:
            return fit_to_geometry(domain, project)[0]
    return domain


def with_true_geometry(domain: Domain, model: layout.TrueGeometry) -> Domain:
    """A stored domain, fitted anew to the `model` whose entities it names. Collective."""
    fields = dict(domain._layout.fields)
    fields[MISFIT] = CellPolynomial(0, np.ones_like(fields[MISFIT].values))
    unfitted = replace(domain._layout, fields=fields, model=model)
    domain = Domain(domain._base, unfitted, domain._remainders)
    with open_projection(domain) as project:
        return fit_to_geometry(domain, project)[0]


def tangents_or_normals(tangents: np.ndarray) -> np.ndarray:
    """Unit tangents of a curve or normals of a surface, from `tangents` (n, 1 or 2, 3).

    The result is NaN where the tangents are degenerate.
    """
    vectors = tangents[:, 0] if tangents.shape[1] == 1 else np.cross(*tangents.swapaxes(0, 1))
    with np.errstate(all="ignore"):
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def has_lost_detail(domain: Domain) -> bool:
    """Whether the domain's first mesh cut off a detail that could be a cavity."""
    return any(note.startswith(LOST_DETAIL_NOTE) for note in domain._layout.alterations)


def _vertices_of(domain: Domain, flagged: np.ndarray) -> np.ndarray:
    """Flags (cells, dim + 1) for the vertices of the `flagged` cells of any rank. Collective."""
    vertices = cell_entities(domain, 0)
    return sum_by_entity(domain._base, 0, vertices[flagged].ravel(), 1)[vertices] > 0


class _NodeProjector:
    """Finds the displacements that take some `rows` of a domain's cells onto their CAD entities."""

    def __init__(
        self, domain: Domain, rows: np.ndarray, geometry: CellPolynomial, project: Projection | None
    ) -> None:
        self._comm, self._project = domain.comm, project
        self._geometry = replace(geometry, values=geometry.values[rows])
        self._vertices = global_vertices(domain)[rows]
        self._noise = _NOISE * largest_coordinate(domain)

    def onto(
        self, entities: np.ndarray, shift: CellPolynomial, *, evenly: bool = False
    ) -> CellPolynomial:
        """`shift`, corrected at the vertices, then along the edges, and then in the faces.

        Nodes go to their nearest points on the `entities`. If `evenly`, the nodes on edges are
        first spaced by arc length.
        """
        dim, values = shift.values.shape[2], shift.values.copy()
        places = self._geometry.of_degree(shift.degree).values
        masks, codes, extension = _blending_functions(dim, shift.degree)
        for size in range(1, dim + 1):
            nodes = np.flatnonzero(np.bitwise_count(masks) == size)
            cell, own = np.nonzero(entities[:, masks[nodes]] > 0)
            node, points = nodes[own], places + values
            keys = np.where(codes[node], self._vertices[cell] * (codes.max() + 1) + codes[node], 0)
            steps = np.zeros((len(values), len(nodes), dim))
            slides = _arc_length_steps(points, shift.degree) if evenly and size == 2 else steps
            steps[cell, own] = self._steps(
                keys, entities[cell, masks[node]], points[cell, node], slides[cell, own]
            )
            values += np.tensordot(steps, extension[:, nodes], (1, 1)).swapaxes(1, 2)
        return replace(shift, values=values)

    def _steps(self, *mine: np.ndarray) -> np.ndarray:
        """The vectors from points to their CAD entities, which rank 0 computes. Collective.

        The arguments are the points' keys, entities, coordinates and steps along their edges.
        Points with equal keys, on any rank, get equal vectors, so that the mesh stays conforming.
        """
        from_ranks = self._comm.gather(mine)

        def steps_by_rank() -> list[np.ndarray]:
            assert self._project
            keys, entities, points, slides = map(np.concatenate, zip(*from_ranks, strict=True))
            numbers = number_vertex_sets(keys)
            _, first, copies = np.unique(numbers, return_index=True, return_inverse=True)
            steps = slides[first] + self._project.steps(entities[first], (points + slides)[first])
            # Rounding must not bend a cell that is not much larger than it.
            steps[abs(steps).max(1) <= self._noise] = 0
            return np.split(steps[copies], np.cumsum([len(one[0]) for one in from_ranks[:-1]]))

        return self._comm.scatter(on_root(self._comm, steps_by_rank))


@cache
def _blending_functions(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each Lagrange node: its sub-simplex, integer barycentric codes, and blending function.

    The sub-simplex is a `vertex_masks` entry. The blending function is a column of values at all
    nodes. It is 1 at its node, and 0 at the sub-simplex's other nodes and on the facets that lack
    the sub-simplex. This is Szabó and Babuška's blend: the bubble times a polynomial in its own
    coordinates.
    """
    weights = barycentric(lagrange_element(dim, degree).points)
    masks, extension = layout.vertex_masks(weights), np.zeros((len(weights),) * 2)
    for mask in np.unique(masks[masks < 2 ** (dim + 1) - 1]):
        own = weights[:, mask >> np.arange(dim + 1) & 1 > 0]
        table, size = own.prod(1, keepdims=True), own.shape[1]
        if size > 1:
            inside = own[:, 1:] + (1 - own.sum(1, keepdims=True)) / size
            element = lagrange_element(size - 1, degree - size)
            table = table * element.tabulate(0, inside)[0, :, :, 0]
        extension[:, masks == mask] = table @ np.linalg.inv(table[masks == mask])
    order = np.sort(weights, axis=None)
    codes = np.searchsorted(order[np.diff(order, prepend=-1) > 1e-9], weights - 1e-9)
    return masks, codes, extension


def _arc_length_steps(points: np.ndarray, degree: int) -> np.ndarray:
    """Steps along the edges that space their inner nodes by arc length, which suits polynomials."""
    cells, _, dim = points.shape
    line, ends = lagrange_element(1, degree), reference_cell.edge_ends(dim)
    inner = dim + 1 + np.arange(len(ends) * (degree - 1)).reshape(len(ends), -1)
    edges = points[:, np.hstack([ends, inner])]
    places, rule = line.points[2:, 0], cell_rule(1, 2 * degree)

    def tangents(at: np.ndarray) -> np.ndarray:
        table = line.tabulate(1, at.reshape(-1, 1))[1, :, :, 0]
        return np.tensordot(edges - edges[:, :, :1], table, (2, 1))

    speeds = np.linalg.norm(tangents(np.outer([*places, 1], rule.points)), axis=2)
    means = speeds.reshape(cells, len(ends), degree, len(rule.weights)) @ rule.weights
    along = tangents(places)
    rates = np.linalg.norm(along, axis=2)  # 0 where an edge has been moved onto a kink
    lags = places * (means[..., -1:] - means[..., :-1]) / np.where(rates, rates, np.inf)
    return (along * lags[:, :, None]).swapaxes(2, 3).reshape(cells, inner.size, dim)


def _shrunk_lattice(dim: int, degree: int, margin: float) -> np.ndarray:
    """Equispaced reference points, drawn towards the cell's centre by the fraction `margin`."""
    return reference_cell.lattice(dim, degree) * (1 - margin) + margin / (dim + 1)


def _adjugate_and_determinant(
    geometry: CellPolynomial, points: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The adjugate and the determinant of the Jacobian matrix, as `tensors` lays them out."""
    jacobian = np.ascontiguousarray(geometry.derivative(points, cells).transpose(2, 3, 1, 0))
    adjugate = tensors.adjugate(jacobian)
    return adjugate, tensors.determinant(jacobian, adjugate)


def _shifted_cells(shift: CellPolynomial) -> Iterator[np.ndarray]:
    """The cells in which `shift` is not 0, in batches."""
    rows = np.flatnonzero(shift.values.any((1, 2)))
    return (rows[part] for part in tensors.batches(len(rows), 9 * shift.values.shape[1]))


def _folded_cells(shift: CellPolynomial, geometry: CellPolynomial) -> np.ndarray:
    """Flags for the cells that `shift` has made invalid; `geometry` includes the shift.

    At a cusp, det J is 0 on the boundary of a valid cell, so the test is stricter well inside.
    """
    dim, folded = shift.values.shape[2], np.zeros(len(shift.values), bool)
    outer, inner = (_shrunk_lattice(dim, shift.degree, margin) for margin in (0, 0.1))
    for cells in _shifted_cells(shift):
        vertices = (geometry.values[cells] - shift.values[cells])[:, : dim + 1]
        before = np.linalg.det(edge_vectors(vertices))
        for points, least in ((outer, _MIN_BOUNDARY_VOLUME), (inner, _MIN_INTERIOR_VOLUME)):
            _, after = _adjugate_and_determinant(geometry, points, cells)
            folded[cells] |= ~(after / before > least).all(0)
    return folded


def _gradient_norms(shift: CellPolynomial, geometry: CellPolynomial) -> np.ndarray:
    """The largest norm of the physical gradient of `shift` in each cell."""
    slopes = np.zeros(len(shift.values))
    points = _shrunk_lattice(shift.values.shape[2], shift.degree, 0.01)
    for cells in _shifted_cells(shift):
        adjugate, determinant = _adjugate_and_determinant(geometry, points, cells)
        gradient = tensors.times(shift.derivative(points, cells).transpose(2, 3, 1, 0), adjugate)
        slopes[cells] = (np.linalg.norm(gradient, axis=(0, 1)) / abs(determinant)).max(0)
    return slopes


def _spline_deviations(domain: Domain, projection: Projection | None) -> np.ndarray:
    """The angles and the distances (2, cells) between each cell and the splines. Collective.

    They are the largest over the probes that are nearest to an edge or a face of the cell. An angle
    is given by its sine, and a distance relative to the size of that edge or face. Only rank 0
    needs a `projection`.
    """
    comm, fields, dim = domain.comm, domain._layout.fields, domain.dim
    deviations = np.zeros((2, num_owned_cells(domain)))
    numbers = np.array(comm.bcast(list(projection.probes) if projection else None), int)
    geometry, noise = fields[GEOMETRY], 2 * COORDINATE_ROUNDING * largest_coordinate(domain)
    for entity_dim in np.unique(numbers % 4).tolist():
        weights = barycentric(lagrange_element(entity_dim, geometry.degree).points)
        parts = []
        for vertices in map(np.array, combinations(range(dim + 1), entity_dim + 1)):
            entities = fields[CAD_ENTITIES].values[:, np.sum(1 << vertices)]
            cells = np.flatnonzero(np.isin(entities, numbers))
            nodes = geometry.at(weights @ np.eye(dim + 1)[vertices, 1:], cells)
            parts.append((cells, entities[cells], nodes))
        cells, *mine = map(np.concatenate, zip(*parts, strict=True))
        pieces = comm.gather(mine)
        measure = partial(_part_deviations, projection, pieces, entity_dim, geometry.degree, noise)
        np.maximum.at(deviations.T, cells, comm.scatter(on_root(comm, measure)))
    return deviations


def _part_deviations(
    projection: Projection | None, pieces: list, entity_dim: int, degree: int, noise: float
) -> list[np.ndarray]:
    """The sine and the relative distance (parts, 2) of each rank's curved edges or faces.

    Each of the ranks' `pieces` holds the CAD entities of those parts, and their nodes (parts,
    nodes, dim). Distances below `noise` do not count.
    """
    assert projection
    entities, nodes = map(np.concatenate, zip(*pieces, strict=True))
    dim, worst = nodes.shape[2], np.zeros((len(nodes), 2))
    nodes = np.pad(nodes, ((0, 0), (0, 0), (0, 3 - dim)))
    for number in np.unique(entities[entities % 4 == entity_dim]):
        points, exact = projection.probes[number]
        rows, points = np.flatnonzero(entities == number), points * (np.arange(3) < dim)
        part, gaps, meshed = _nearest_simplices(nodes[rows], entity_dim, degree, points)
        sines = np.nan_to_num(np.linalg.norm(np.cross(exact, meshed), axis=1))
        sizes = np.linalg.norm(np.ptp(nodes[rows], axis=1), axis=1)[part]
        both = np.column_stack([sines * (sines > _MIN_SINE), gaps / sizes])
        np.maximum.at(worst, rows[part], both * (gaps > noise)[:, None])
    return np.split(worst, np.cumsum([len(one[0]) for one in pieces[:-1]]))


def _nearest_simplices(
    nodes: np.ndarray, dim: int, degree: int, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point: the nearest curved simplex, its distance, and its tangent or normal there.

    The simplices have the dimension `dim`, and Lagrange `nodes` (simplices, nodes, 3).
    """
    element = lagrange_element(dim, degree)
    lattice = reference_cell.lattice(dim, _LATTICE_DEGREE, boundary=False)
    tree = scipy.spatial.KDTree((element.tabulate(0, lattice)[0, :, :, 0] @ nodes).reshape(-1, 3))
    parts, gaps = np.zeros(len(points), int), np.full(len(points), np.inf)
    directions, rows = np.empty((len(points), 3)), np.arange(len(points))
    for count in (1, min(_STARTING_POINTS, tree.n)):
        others, starts = np.divmod(tree.query(points[rows], count)[1].ravel(), len(lattice))
        # Each simplex is tried once for a point, from the nearest of its lattice points.
        tried = np.unique(rows.repeat(count) * len(nodes) + others, return_index=True)[1]
        rows, others, starts = rows.repeat(count)[tried], others[tried], starts[tried]
        inside = np.empty(len(rows), bool)
        for batch in tensors.batches(len(rows), 3 * element.dim):
            own, given = rows[batch], (nodes[others[batch]], lattice[starts[batch]])
            inside[batch], offsets, tangents = _project_onto_simplices(element, *given, points[own])
            np.minimum.at(gaps, own, lengths := np.linalg.norm(offsets, axis=1))
            best = lengths == gaps[own]
            parts[own[best]] = others[batch][best]
            directions[own[best]] = tangents_or_normals(tangents[best])
        # On a curve it is cheap to try the other wall of a narrow notch too.
        rows = rows[~inside | (dim == 1)]
    return parts, gaps, directions


def _project_onto_simplices(
    element: FiniteElement, nodes: np.ndarray, places: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each simplex's nearest point to its row of `points`, by Gauss–Newton from `places`.

    Returns whether that nearest point lies inside the simplex, the offset from it, and the tangents
    there.
    """
    targets, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    for _ in range(_NEWTON_STEPS):
        values = element.tabulate(1, places)[..., 0].swapaxes(0, 1) @ nodes
        offsets, tangents = targets - values[:, 0], values[:, 1:]
        gram = tangents @ tangents.mT
        gram += np.eye(places.shape[1]) * (1e-14 * gram + 1e-300)  # tangents may be degenerate
        change = np.linalg.solve(gram, tangents @ offsets[..., None])[..., 0]
        weights = barycentric(places + change).clip(0)
        places = weights[:, 1:] / weights.sum(1, keepdims=True)
    return weights.all(1), offsets, tangents
