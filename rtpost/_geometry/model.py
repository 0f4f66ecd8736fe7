"""Geometry that gmsh can open again, and its first mesh."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from rtpost._errors import InputError
from rtpost._geometry.flat_ridges import without_flat_ridges
from rtpost._geometry.surfaces import Surfaces
from rtpost._geometry.tetrahedra import as_tetrahedra
from rtpost._jobs.runner import Worker
from rtpost._listings.from_listing import assemble
from rtpost._listings.listing import ElementMesh
from rtpost._mesh.carriers import FLAT
from rtpost._mesh.details import deviations
from rtpost._mesh.distribution import distribute, to_arrays
from rtpost._mesh.domain import Domain, corners, diameters
from rtpost._mesh.following import TOP_DEGREE, followed
from rtpost._mesh.layout import CARRIERS, MeshArrays, Projection
from rtpost._mesh.simplices import place

_CELLS_PER_TURN = 12
_GROWTH = 0.6  # by how much cell size may grow over a unit of distance
_MESHINGS, _MESHINGS_OF_GROOVES = 8, 3
_DEEP = 0.25  # of a cell: a detail that reaches farther from it calls for a new mesh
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

    Where curved cells fold, or miss a detail of a spline, it is made again more finely.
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
        attempts: list[tuple[float, np.ndarray, MeshArrays]] = []
        while True:
            try:
                given = sizes, _GROWTH, least, set(model.fingerprints)
                listed = as_tetrahedra(ElementMesh.of(worker.call("mesh_model", *given)))
                mesh = _straight(model, listed)
            except InputError:
                if attempts:
                    break
                raise
            if CARRIERS not in mesh.layout.fields:
                return mesh
            straight = distribute(MPI.COMM_SELF, without_flat_ridges(mesh))
            domain, stuck = followed(straight, projection, _degree(straight))
            _, depths = deviations(domain, projection)
            stuck |= depths > _DEEP
            widths = diameters(domain)[stuck]
            missed = corners(domain)[depths > 1].mean(1)
            attempts.append((np.sum(widths**domain.dim), missed, to_arrays(domain)))
            # In a solid, each mesh along a groove has several times the cells of the last.
            most = _MESHINGS if domain.dim == 2 or depths.max() <= _DEEP else _MESHINGS_OF_GROOVES
            if not stuck.any() or len(attempts) >= most or domain.cells > _CHEAP_CELLS:
                break
            if len(attempts) > 2 and attempts[-1][0] == attempts[-3][0]:  # gmsh can do no better
                break
            rows = np.tile([*listed.points[0], 0], (len(widths), 1))
            centres = corners(domain)[stuck].mean(1) - model.origin[: domain.dim]
            rows[:, : domain.dim], rows[:, 3] = centres / model.scale, widths / model.scale / 3
            sizes = np.vstack([sizes, rows])
            # Structured parts ignore sizes, which shows as a mesh that has not changed.
            worker.call("drop_mesh", len(attempts) > 1 and attempts[-1][0] == attempts[-2][0])
    _, missed, mesh = min(attempts, key=lambda attempt: (len(attempt[1]) > 0, attempt[0]))
    if len(missed):
        raise InputError(
            f"a spline has a detail near {place(missed[0])} that is too narrow for gmsh's mesh "
            "to follow. Remove it, or make it a curve or surface of its own"
        )
    layout = replace(mesh.layout, model=model, notes=(*mesh.layout.notes, _NOTE))
    return replace(mesh, layout=layout)


def _degree(domain: Domain) -> int:
    """Tetrahedra of high degree are dear, and many small ones seldom need it."""
    return TOP_DEGREE - 2 * sum(domain.dim == 3 and domain.cells > most for most in _MANY_CELLS)


def _straight(model: Model, listed: ElementMesh) -> MeshArrays:
    carriers = [(n if n in model.fingerprints else FLAT, nodes) for n, nodes in listed.carriers]
    points = listed.points + np.divide(model.origin, model.scale)
    listed = replace(listed, points=points, carriers=carriers if model.fingerprints else ())
    return assemble(listed, model.scale)
