"""Geometry that gmsh can open again, and its first mesh."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from rtpost._geometry.cad.surfaces import Surfaces
from rtpost._geometry.element_lists.conversion import assemble
from rtpost._geometry.element_lists.element_mesh import ElementMesh, as_tetrahedra
from rtpost._geometry.worker.runner import Worker
from rtpost._mesh.curved.fitting import MAX_GEOMETRY_DEGREE, fit_to_geometry
from rtpost._mesh.curved.spline_deviation import LOST_DETAIL_NOTE
from rtpost._mesh.distribution import distribute, to_arrays
from rtpost._mesh.domain import Domain, corners, diameters
from rtpost._mesh.layout import CAD_ENTITIES, FLAT_ENTITY, CadEntities, MeshArrays, Projection
from rtpost._mesh.primitives.reference_cell import edge_ends
from rtpost._mesh.primitives.simplices import edge_vectors, format_point, inward_normals
from rtpost._mesh.refinement.insertion import split_at_new_vertices
from rtpost._runtime.errors import InputError

_CELLS_PER_TURN = 12
_GROWTH = 0.6  # by how much cell size may grow over a unit of distance
_MESHINGS, _MESHINGS_OF_GROOVES = 8, 3
# A detail calls for a new mesh if it is deep beside its cell, or steep and not just noise.
_DEEP, _SHALLOW, _STEEP = 0.25, 1e-4, 0.7  # two shares of a cell, and a sine
# Of the domain. To resonate, a smaller cavity would need a neck below gmsh's own tolerance.
_TINY = 1e-4
_CHEAP_CELLS = 20_000  # up to which a mesh is made again
_MANY_CELLS = (1000, 8000)  # beyond each, the degree is lower
_NO_SIZES = np.empty((0, 4))
_NOTE = "The results refer to the true geometry. The errors include the mesh's distance from it."


@dataclass(frozen=True)
class Model:
    """`load` opens the geometry in a worker. Its point x is the user's `scale`·x + `origin`."""

    load: Callable[[Worker], AbstractContextManager[object]]
    scale: float = 1.0
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    fingerprints: dict[int, tuple[float, ...]] = field(default_factory=dict)

    @contextmanager
    def opened(self) -> Iterator[Projection]:
        """The projection onto the curves and surfaces that the first mesh was made for."""
        with Worker("gmsh") as worker, self.load(worker):
            surfaces = Surfaces(worker)
            if surfaces.fingerprints != self.fingerprints:
                raise InputError("it has changed since it was read")
            yield self.projection(surfaces)

    def projection(self, surfaces: Surfaces) -> Projection:
        """That onto the `surfaces`, in the user's coordinates."""

        def steps(numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
            own = (points - self.origin[: points.shape[1]]) / self.scale
            return self.scale * surfaces.steps(numbers, own)

        probes = {
            number: (self.scale * points + self.origin, directions)
            for number, (points, directions) in surfaces.probes.items()
        }
        return Projection(steps, probes)


def first_mesh_of(model: Model, sizes: np.ndarray = _NO_SIZES) -> MeshArrays:
    """A whole mesh that follows the `model`.

    Where curved cells fold, or cut off a detail, it is made again more finely.
    Rows (x, y, z, size) of `sizes`, in the model's coordinates, limit its cells.
    """
    with Worker("gmsh") as worker, model.load(worker):
        surfaces = Surfaces(worker)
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
                given = sizes, _GROWTH, least, set(model.fingerprints)
                fields, renewable = worker.call("mesh_model", *given)
                listed = as_tetrahedra(ElementMesh.of(fields))
                mesh = _straight(model, listed)
            except InputError:
                if attempts:
                    break
                raise
            if CAD_ENTITIES not in mesh.layout.fields:
                return mesh
            attempts.append(last := _Attempt.of(mesh, projection))
            domain, faults = last.domain, [one.faulty_measure for one in attempts]
            # In a solid, each mesh along a groove has several times the cells of the last.
            most = _MESHINGS_OF_GROOVES if domain.dim == 3 and last.cut_off.any() else _MESHINGS
            if not last.faulty.any() or len(attempts) >= most or domain.cells > _CHEAP_CELLS:
                break
            if not renewable or faults[-3:] == faults[-1:] * 3:  # gmsh can do no better
                break
            counts = [one.faulty.sum() for one in attempts[-4:]]
            if np.sum(np.diff(counts) > 0) == 3 and last.depths.max() <= 1:  # as towards a cusp
                break
            widths = diameters(domain)[last.faulty]
            rows = np.tile([*listed.points[0], 0], (len(widths), 1))
            centres = corners(domain)[last.faulty].mean(1) - model.origin[: domain.dim]
            rows[:, : domain.dim], rows[:, 3] = centres / model.scale, widths / model.scale / 3
            sizes = np.vstack([sizes, rows])
            # Structured parts ignore sizes, which shows as a mesh that has not changed.
            worker.call("drop_mesh", faults[-2:] == faults[-1:] * 2)
    best = min(attempts, key=lambda one: (one.depths.max() > 1, one.faulty_measure))
    mesh, lost = to_arrays(best.domain), best.lost_detail()
    notes, alterations = (*mesh.layout.notes, _NOTE), (*mesh.layout.alterations, *lost)
    layout = replace(mesh.layout, model=model, notes=notes, alterations=alterations)
    return replace(mesh, layout=layout)


@dataclass(frozen=True)
class _Attempt:
    """A curved mesh. Arrays have an entry for each cell."""

    domain: Domain
    depths: np.ndarray  # the distances among its `deviations`
    cut_off: np.ndarray  # whether the geometry leaves the cell steeply, or goes far from it
    faulty: np.ndarray  # that, or whether it has stayed straight since it would fold

    @classmethod
    def of(cls, mesh: MeshArrays, projection: Projection) -> "_Attempt":
        straight = distribute(MPI.COMM_SELF, without_flat_ridges(mesh))
        domain, stuck, (sines, depths) = fit_to_geometry(straight, projection, _degree(straight))
        cut_off = (depths > _DEEP) | (sines > _STEEP) & (depths > _SHALLOW)
        return cls(domain, depths, cut_off, stuck | cut_off)

    @property
    def faulty_measure(self) -> float:
        return np.sum(diameters(self.domain)[self.faulty] ** self.domain.dim)

    def lost_detail(self) -> tuple[str, ...]:
        """A note on a detail that is cut off. One that is deeper than its cell is refused."""
        centres = corners(self.domain).mean(1)
        if self.depths.max() > 1:
            raise InputError(
                f"a curved side has a detail near {format_point(centres[self.depths.argmax()])} that is "
                "too narrow for gmsh's mesh to follow. Remove it, or make it a side of its own"
            )
        lengths = self.cut_off * self.depths * diameters(self.domain)
        dim = self.domain.dim
        measure = abs(np.linalg.det(edge_vectors(corners(self.domain)))).sum() / math.factorial(dim)
        if lengths.max() <= _TINY * measure ** (1 / dim):
            return ()
        return (
            f"{LOST_DETAIL_NOTE} near {format_point(centres[lengths.argmax()])}, about {lengths.max():.0e} deep. "
            "Unless all sides are Dirichlet and there is one region, a mode may be missing.",
        )


def _degree(domain: Domain) -> int:
    """Tetrahedra of high degree are dear, and many small ones seldom need it."""
    return MAX_GEOMETRY_DEGREE - 2 * sum(
        domain.dim == 3 and domain.cells > most for most in _MANY_CELLS
    )


def _straight(model: Model, listed: ElementMesh) -> MeshArrays:
    carriers = [
        (n if n in model.fingerprints else FLAT_ENTITY, nodes) for n, nodes in listed.carriers
    ]
    points = listed.points + np.divide(model.origin, model.scale)
    listed = replace(listed, points=points, carriers=carriers if model.fingerprints else ())
    return assemble(listed, model.scale)


"""Cells with two facets on one smooth surface, which would be flat between them once curved."""


_FLAT = 0.5  # the cosine between two normals
_ROUNDS = 20


def without_flat_ridges(mesh: MeshArrays) -> MeshArrays:
    """The whole `mesh`, with the edge across each such ridge bisected."""
    ends = edge_ends(mesh.cells.shape[1] - 1)
    for _ in range(_ROUNDS):
        carriers = mesh.layout.fields[CAD_ENTITIES]
        assert isinstance(carriers, CadEntities)
        pairs = carriers.of_facets()[:, ends]
        normals = inward_normals(mesh.points.rounded[mesh.cells])[:, ends]
        cosines = np.vecdot(normals[:, :, 0], normals[:, :, 1])
        cell, edge = np.nonzero((cosines > _FLAT) & pairs.all(2) & (pairs > 0).any(2))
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
