"""Changes to the vertices of a domain: inserting one, moving one, and translating them all.

A vertex is put at a given point by splitting the cells there, or by moving the nearest vertex. For
translations, which take the CAD model along, see docs/meshes.md#moving-and-scaling.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from rtpost._mesh import layout
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.domain import (
    Domain,
    boundary_and_interface_facets,
    corners,
    distribute,
    exact_nodes,
    jacobians,
    to_arrays,
)
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import GEOMETRY, RELATIVE_GEOMETRY, MeshArrays
from rtpost._mesh.reference_cell import barycentric, lagrange_element
from rtpost._mesh.simplices import check_not_degenerate
from rtpost._runtime.errors import blamed_on
from rtpost._runtime.parallel import global_any, global_offset, global_sum, shared_errors

_MAX_STRAIN = 0.5  # the largest norm of the displacement's gradient when a vertex is moved


def insert_vertex(domain: Domain, cell: int | None, weights: np.ndarray | None) -> Domain:
    """The domain with a vertex at the barycentric `weights` of one rank's `cell`. Collective.

    The other ranks pass None twice. Weights that are exactly 0 put the vertex on a facet or an
    edge, and all cells around that are split.
    """
    comm, piece = domain.comm, to_arrays(domain)
    given = None
    if cell is not None and weights is not None:
        used = np.flatnonzero(weights)
        shares = np.take(weights, used) / np.sum(weights)
        vertices = exact_nodes(domain, domain._corner_nodes[cell, used])
        # Steps along its edges stay on the entity, though the weights add up to 1 only roughly.
        steps = (vertices - vertices[:1]) * shares[:, None]
        point = sum((steps[[index]] for index in range(1, len(used))), vertices[:1])
        given = piece.cells[cell, used], shares, point
    ((entity, shares, point),) = filter(None, comm.allgather(given))
    if len(entity) == 1:
        return domain

    matches = piece.cells[:, :, None] == entity
    around = matches.sum((1, 2)) == len(entity)
    numbers = np.full(len(around), global_sum(comm, len(piece.points)))
    points = point if comm.rank == comm.size - 1 else point[:0]
    cell_weights = matches @ shares * around[:, None]
    return distribute(comm, split_at_new_vertices(piece, cell_weights, numbers, points))


def move_nearest_vertex(domain: Domain, point: np.ndarray) -> Domain | None:
    """The same domain with its nearest vertex moved to `point`. Collective.

    Returns None if that would move a side, an interface or a function on the mesh, or strain a cell
    much.
    """
    comm, dim, piece = domain.comm, domain.dim, to_arrays(domain)
    fields = dict(piece.layout.fields)
    places = fields[GEOMETRY].values[:, : dim + 1] if GEOMETRY in fields else corners(domain)
    steps = (point - places).reshape(-1, dim)
    lengths, nearest = np.linalg.norm(steps, axis=1), (np.inf, -1, ())
    if len(lengths):
        nearest = lengths.min(), piece.cells.flat[lengths.argmin()], tuple(steps[lengths.argmin()])
    length, number, step = min(comm.allgather(nearest))
    cells, vertices = np.nonzero(piece.cells == number)
    # Each cell around it changes by the step times the vertex's barycentric coordinate.
    slopes = np.vstack([-np.ones(dim), np.eye(dim)])[vertices, None, None]
    inverses = np.linalg.inv(jacobians(domain, lagrange_element(dim, 4).points, cells))
    strained = length * np.linalg.norm(slopes @ inverses, axis=-1) > _MAX_STRAIN
    at_vertex = np.arange(dim + 1) != vertices[:, None]  # the facets that hold the vertex
    on_side = boundary_and_interface_facets(domain)[cells] & at_vertex
    movable = {GEOMETRY, RELATIVE_GEOMETRY, layout.DISTORTION, layout.MISFIT, layout.CAD_ENTITIES}
    if fields.keys() - movable or global_any(comm, strained.any() or on_side.any()):
        return None
    for key in fields.keys() - {layout.CAD_ENTITIES}:
        fields[key] = field = replace(fields[key], values=fields[key].values.copy())
        if key in (GEOMETRY, RELATIVE_GEOMETRY):
            hats = barycentric(lagrange_element(dim, field.degree).points).T[vertices]
            field.values[cells] += hats[..., None] * step
        else:
            field.values[cells] /= 1 - _MAX_STRAIN
    owned = global_offset(comm, len(piece.points)) + np.arange(len(piece.points))
    points = piece.points + DoubleDouble.of(np.outer(owned == number, step))
    return distribute(comm, MeshArrays(points, piece.cells, replace(piece.layout, fields=fields)))


def split_at_new_vertices(
    piece: MeshArrays, weights: np.ndarray, numbers: np.ndarray, points: DoubleDouble
) -> MeshArrays:
    """The `piece` with more `points`, and each cell split at the vertex `numbers[cell]`.

    That vertex has the barycentric coordinates `weights[cell]`, which are all 0 if the cell stays
    whole. For each vertex with a positive weight, the cell gets a child in which the new vertex
    replaces it.
    """
    count = weights.shape[1]
    split, replaced = np.nonzero(weights)
    parents = np.concatenate([np.flatnonzero(~weights.any(1)), split])
    children = np.arange(len(parents) - len(split), len(parents))
    cells = piece.cells[parents]
    cells[children, replaced] = numbers[split]

    # A child's facet is new if it holds the new vertex, and the vertex opposite has a weight.
    cut = (weights[split] > 0) & (np.arange(count) != replaced[:, None])
    facets = np.tile(np.arange(count), (len(parents), 1))
    facets[children] = np.where(cut, -1, facets[children])
    inner = np.tile(np.eye(count), (len(parents), 1, 1))
    inner[children, replaced] = weights[split]
    points = piece.points.joined(points)
    return MeshArrays(points, cells, piece.layout.of_children(parents, facets, inner[..., 1:]))


def translated(domain: Domain, shift: DoubleDouble) -> Domain:
    """The domain with `shift` added to its points. Collective.

    Vertices keep the remainders of the sums. The nodes of curved cells have none, so their
    rounding counts as a distortion.
    """
    if not shift.rounded.any():
        return domain
    piece = to_arrays(domain)
    fields, model = dict(piece.layout.fields), piece.layout.model
    if curved := fields.get(GEOMETRY):
        fields.setdefault(RELATIVE_GEOMETRY, curved.less_first_value())
        fields[GEOMETRY] = replace(curved, values=(DoubleDouble.of(curved.values) + shift).rounded)
    model = model and _TranslatedGeometry(model, shift.rounded)
    with shared_errors(domain.comm), blamed_on("origin is too large for this mesh"):
        check_not_degenerate(corners(domain) + shift.rounded)
    moved = replace(piece.layout, fields=fields, model=model)
    piece = MeshArrays(piece.points + shift, piece.cells, moved)
    domain = distribute(domain.comm, piece, in_place=True)
    return with_rounded_nodes(domain) if curved else domain


@dataclass(frozen=True, eq=False)
class _TranslatedGeometry:
    """The `TrueGeometry` of a `model` with `shift` added to its points."""

    model: layout.TrueGeometry
    shift: np.ndarray

    @contextmanager
    def opened(self) -> Iterator[layout.Projection]:
        with self.model.opened() as project:

            def steps(numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
                return project.steps(numbers, points - self.shift)

            shift = np.pad(self.shift, (0, 3 - len(self.shift)))
            probes = {n: (points + shift, along) for n, (points, along) in project.probes.items()}
            yield layout.Projection(steps, probes)
