"""A CAD model that gmsh can open again and again, and its first curved mesh.

gmsh makes straight cells, and rtpost bends them onto the true curves and surfaces. Where that
fails, gmsh meshes again with smaller cells. See docs/geometry.md#the-first-mesh.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from rtpost._geometry.cad.surfaces import CurvedEntities
from rtpost._geometry.element_lists.conversion import to_mesh_arrays
from rtpost._geometry.element_lists.element_mesh import ElementMesh, as_tetrahedra
from rtpost._geometry.worker.runner import Worker
from rtpost._mesh.curved.fitting import LOST_DETAIL_NOTE, MAX_GEOMETRY_DEGREE, fit_to_geometry
from rtpost._mesh.domain import Domain, corners, diameters, distribute, to_arrays
from rtpost._mesh.layout import CAD_ENTITIES, FLAT_ENTITY, CadEntities, MeshArrays, Projection
from rtpost._mesh.reference_cell import edge_ends
from rtpost._mesh.simplices import edge_vectors, format_point, inward_normals
from rtpost._mesh.vertices import split_at_new_vertices
from rtpost._runtime.errors import InputError

_CELLS_PER_TURN = 12  # round a full circle, unless a script sets its own number
_SIZE_GROWTH = 0.6  # by how much cell size may grow over a unit of distance
_MESHINGS = 8  # the most attempts at a first mesh
_MESHINGS_OF_GROOVES = 3  # fewer in a solid with a lost detail, where each multiplies the cells
_SHRINKING = 3  # the factor by which a faulty cell is smaller in the next mesh
# A detail that is cut off calls for a new mesh if it is deep, or if it is steep and not shallow.
_DEEP, _SHALLOW = 0.25, 1e-4  # relative to its cell
_STEEP = 0.7  # the sine of its angle to the cell
# The depth, relative to the domain, below which a lost detail gets no note. To resonate, a smaller
# cavity would need a neck below gmsh's own tolerance.
_NEGLIGIBLE_DEPTH = 1e-4
_MOST_CELLS_TO_REMESH = 20_000  # a larger mesh is kept, whatever its faults
_MANY_CELLS = (1000, 8000)  # numbers of tetrahedra, beyond each of which the degree drops by 2
_NO_SIZES = np.empty((0, 4))
_TRUE_GEOMETRY_NOTE = (
    "The results refer to the true geometry. The errors include the mesh's distance from it."
)
_RIDGE_COSINE = 0.5  # between the normals of two facets, beyond which their ridge counts as flat
_RIDGE_ROUNDS = 20  # of bisection, at most


@dataclass(frozen=True)
class CadModel:
    """Geometry from a script, a CAD file or a shape; the `TrueGeometry` of a curved mesh.

    `load` opens it in a gmsh worker. Its point x is the user's `scale`·x + `origin`. Once it has
    been meshed, the `fingerprints` of its curved entities show whether it is still the same when it
    is opened again.
    """

    load: Callable[[Worker], AbstractContextManager[object]]
    scale: float = 1.0
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    fingerprints: dict[int, tuple[float, ...]] = field(default_factory=dict)

    @contextmanager
    def opened(self) -> Iterator[Projection]:
        """Open the model again, and yield the projection onto its curves and surfaces."""
        with Worker("gmsh") as worker, self.load(worker):
            surfaces = CurvedEntities(worker)
            if surfaces.fingerprints != self.fingerprints:
                raise InputError("it has changed since it was read")
            yield self.projection(surfaces)

    def projection(self, surfaces: CurvedEntities) -> Projection:
        """The projection onto the model's curved entities, in the user's coordinates."""

        def steps(numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
            own = (points - self.origin[: points.shape[1]]) / self.scale
            return self.scale * surfaces.steps(numbers, own)

        probes = {
            number: (self.scale * points + self.origin, directions)
            for number, (points, directions) in surfaces.probes.items()
        }
        return Projection(steps, probes)


def first_curved_mesh(model: CadModel, sizes: np.ndarray = _NO_SIZES) -> MeshArrays:
    """A whole mesh that follows the `model`; its cells are curved if the model is.

    Where curved cells fold, or cut off a detail, the mesh is made again more finely, and the best
    attempt is kept. Rows (x, y, z, size) of `sizes`, in the model's coordinates, limit the cells'
    sizes.
    """
    with Worker("gmsh") as worker, model.load(worker):
        surfaces = CurvedEntities(worker)
        names = "ScalingFactor", "MeshSizeMin", "MeshSizeFromCurvature"
        factor, least, per_turn = worker.call("mesh_options", *names)
        model = replace(model, scale=model.scale * factor, fingerprints=surfaces.fingerprints)
        if not per_turn:  # gmsh's own sizes from curvature can stall it, so they are not asked for
            curved = surfaces.radii()
            curved[:, 3] = np.maximum(2 * np.pi / _CELLS_PER_TURN * curved[:, 3], least)
            sizes = np.vstack([sizes, curved])
        projection = model.projection(surfaces)
        attempts: list[_Attempt] = []
        while True:
            try:
                given = sizes, _SIZE_GROWTH, least, set(model.fingerprints)
                fields, can_remesh = worker.call("mesh_model", *given)
                listed = as_tetrahedra(ElementMesh.of(fields))
                mesh = _straight_mesh(model, listed)
            except InputError:
                if attempts:
                    break
                raise
            if CAD_ENTITIES not in mesh.layout.fields:
                return mesh
            attempts.append(last := _Attempt.of(mesh, projection))
            if not can_remesh or not _worth_remeshing(attempts):
                break
            domain, faults = last.domain, [one.faulty_measure for one in attempts]
            # The next mesh gets smaller sizes at the faulty cells. A plane model keeps its own z.
            widths = diameters(domain)[last.faulty] / model.scale
            rows = np.tile([*listed.points[0], 0], (len(widths), 1))
            centres = corners(domain)[last.faulty].mean(1) - model.origin[: domain.dim]
            rows[:, : domain.dim], rows[:, 3] = centres / model.scale, widths / _SHRINKING
            sizes = np.vstack([sizes, rows])
            # Structured parts ignore sizes, which shows as a mesh that has not changed.
            worker.call("drop_mesh", faults[-2:] == faults[-1:] * 2)
    best = min(attempts, key=lambda one: (one.depths.max() > 1, one.faulty_measure))
    mesh = to_arrays(best.domain)
    notes = (*mesh.layout.notes, _TRUE_GEOMETRY_NOTE)
    alterations = mesh.layout.alterations + best.lost_detail_notes()
    layout = replace(mesh.layout, model=model, notes=notes, alterations=alterations)
    return replace(mesh, layout=layout)


@dataclass(frozen=True)
class _Attempt:
    """One curved mesh, with its faults. Each array has an entry for each cell."""

    domain: Domain
    depths: np.ndarray  # how far the geometry is from the cell, relative to the cell's size
    cut_off: np.ndarray  # whether the geometry leaves the cell steeply, or goes far from it
    faulty: np.ndarray  # whether it cuts off a detail, or has stayed straight since it would fold

    @classmethod
    def of(cls, mesh: MeshArrays, projection: Projection) -> "_Attempt":
        """Bend the straight `mesh` onto the true geometry, and find its faults."""
        straight = distribute(MPI.COMM_SELF, _without_flat_ridges(mesh))
        degree = _geometry_degree(straight)
        domain, stuck, (sines, depths) = fit_to_geometry(straight, projection, degree)
        cut_off = (depths > _DEEP) | (sines > _STEEP) & (depths > _SHALLOW)
        return cls(domain, depths, cut_off, stuck | cut_off)

    @property
    def faulty_measure(self) -> float:
        """Roughly the area or volume of the faulty cells: the sum of diameter^dim."""
        return np.sum(diameters(self.domain)[self.faulty] ** self.domain.dim)

    def lost_detail_notes(self) -> tuple[str, ...]:
        """A note on the deepest detail that is cut off. One deeper than its cell is refused."""
        centres = corners(self.domain).mean(1)
        if self.depths.max() > 1:
            where = format_point(centres[self.depths.argmax()])
            raise InputError(
                f"a curved side has a detail near {where} that is "
                "too narrow for gmsh's mesh to follow. Remove it, or make it a side of its own"
            )
        lengths = self.cut_off * self.depths * diameters(self.domain)
        dim = self.domain.dim
        measure = abs(np.linalg.det(edge_vectors(corners(self.domain)))).sum() / math.factorial(dim)
        if lengths.max() <= _NEGLIGIBLE_DEPTH * measure ** (1 / dim):
            return ()
        where = format_point(centres[lengths.argmax()])
        return (
            f"{LOST_DETAIL_NOTE} near {where}, about {lengths.max():.0e} deep. "
            "Unless all sides are Dirichlet and there is one region, a mode may be missing.",
        )


def _worth_remeshing(attempts: list[_Attempt]) -> bool:
    """Whether the last of the `attempts` has faults that a finer mesh may affordably mend."""
    last, domain = attempts[-1], attempts[-1].domain
    most = _MESHINGS_OF_GROOVES if domain.dim == 3 and last.cut_off.any() else _MESHINGS
    if not last.faulty.any() or len(attempts) >= most or domain.cells > _MOST_CELLS_TO_REMESH:
        return False
    faults = [one.faulty_measure for one in attempts[-3:]]
    if faults == faults[-1:] * 3:  # gmsh can do no better
        return False
    # Towards a cusp the faulty cells keep multiplying.
    counts = [one.faulty.sum() for one in attempts[-4:]]
    return not (np.sum(np.diff(counts) > 0) == 3 and last.depths.max() <= 1)


def _geometry_degree(domain: Domain) -> int:
    """The degree of the curved cells. Many small tetrahedra are dear, and need less."""
    steps = sum(domain.dim == 3 and domain.cells > most for most in _MANY_CELLS)
    return MAX_GEOMETRY_DEGREE - 2 * steps


def _straight_mesh(model: CadModel, listed: ElementMesh) -> MeshArrays:
    """The mesh that gmsh has `listed`, checked, in the user's coordinates, and not yet bent."""
    cad_entities = [
        (n if n in model.fingerprints else FLAT_ENTITY, nodes) for n, nodes in listed.cad_entities
    ]
    points = listed.points + np.divide(model.origin, model.scale)
    listed = replace(listed, points=points, cad_entities=cad_entities if model.fingerprints else ())
    return to_mesh_arrays(listed, model.scale)


def _without_flat_ridges(mesh: MeshArrays) -> MeshArrays:
    """The whole `mesh`, with no cell that has two nearly parallel facets on the true geometry.

    Bending would open the ridge between two such facets to 180°. So the edge opposite it is
    bisected.
    """
    ends = edge_ends(mesh.cells.shape[1] - 1)
    for _ in range(_RIDGE_ROUNDS):
        cad_entities = mesh.layout.fields[CAD_ENTITIES]
        assert isinstance(cad_entities, CadEntities)
        pairs = cad_entities.of_facets()[:, ends]
        normals = inward_normals(mesh.points.rounded[mesh.cells])[:, ends]
        cosines = np.vecdot(normals[:, :, 0], normals[:, :, 1])
        cell, edge = np.nonzero((cosines > _RIDGE_COSINE) & pairs.all(2) & (pairs > 0).any(2))
        if not len(cell):
            break
        edges = np.unique(np.sort(mesh.cells[cell[:, None], ends[edge]]), axis=0)
        count = len(mesh.points)
        keys, own = edges @ (count, 1), np.sort(mesh.cells[:, ends]) @ (count, 1)
        which = np.where(np.isin(own, keys), np.searchsorted(keys, own), len(keys))
        # A cell splits once in a round, so an edge waits if it shares one with an earlier edge.
        first = which.min(1)
        ready = np.ones(len(keys) + 1, bool)
        ready[which[which > first[:, None]]] = ready[-1] = False
        shares = np.eye(mesh.cells.shape[1])[ends[which.argmin(1)]].mean(1)
        middles = (mesh.points[edges[ready[:-1], 0]] + mesh.points[edges[ready[:-1], 1]]).halved()
        numbers = count + np.cumsum(ready)[first] - 1
        mesh = split_at_new_vertices(mesh, shares * ready[first, None], numbers, middles)
    return mesh
