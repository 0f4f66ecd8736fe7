"""Geometry that gmsh holds as a CAD model, and its first curved mesh (docs/geometry.md).

gmsh makes straight cells, and rtpost bends them onto the true curves and surfaces. Where that
fails, gmsh meshes again with smaller cells (docs/geometry.md#the-first-mesh). Start at
`first_curved_mesh`. Cells are bent by `rtpost._mesh`, which knows the model as a `TrueGeometry`.

A *CAD entity* is a point, a curve, a surface or a volume of the model. gmsh, which runs in
`worker`, only evaluates their parametrisations. `CurvedEntities` samples them, and searches for
nearest points (docs/geometry.md#how-the-misfit-is-measured).
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy

from rtpost._geometry.element_lists.conversion import to_mesh_arrays
from rtpost._geometry.element_lists.element_mesh import ElementMesh, as_tetrahedra
from rtpost._geometry.worker.runner import Worker
from rtpost._mesh.curved import fitting
from rtpost._mesh.domain import Domain, corners, diameters, distribute, to_arrays
from rtpost._mesh.layout import (
    CAD_ENTITIES,
    FLAT_ENTITY,
    CadEntities,
    MeshArrays,
    Projection,
    rows_by_key,
)
from rtpost._mesh.reference_cell import edge_ends
from rtpost._mesh.simplices import edge_vectors, format_point, inward_normals
from rtpost._mesh.vertices import split_at_new_vertices
from rtpost._runtime.errors import InputError

# The cells round a full circle, unless a script sets its own number; by the highest dimension of
# the model's curved entities.
_CELLS_PER_TURN = {1: 12, 2: 10}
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
_MANY_CELLS = 1200, 4000, 8000  # tetrahedra, beyond each number of which the degree drops by 2
_NO_SIZES = np.empty((0, 4))
_TRUE_GEOMETRY_NOTE = (
    "The results refer to the true geometry. The errors include the mesh's distance from it."
)
_RIDGE_COSINE = 0.5  # between the normals of two facets, beyond which their ridge counts as flat
_RIDGE_ROUNDS = 20  # of bisection, at most

# For the samples of curves and surfaces, and the search for nearest points.
_SAMPLES = {1: 512, 2: 48}  # along each parameter, by dimension
_PROBES = 12  # along each parameter of a spline, at least
_SHARP_ANGLE = 0.5  # in radians, between neighbouring samples; a sharper turn gets more samples
_MOST_SAMPLE_GROWTH = 30  # a factor; a crease across the grid would double the samples forever
_SMALLEST_CELL = 1e-6  # relative to a curve; gmsh fails on far smaller ones
_FLATNESS = 64 * np.finfo(float).eps  # off a line or plane, relative to the largest coordinate
_LEAST_TURN = 1e-4  # in radians, between samples; a smaller turn gives no radius of curvature
_IGNORED_RADII = 0.05  # the share of a surface's smallest radii that are not trusted
_SEARCH_STARTS = 6  # the nearest samples from which a search for the nearest point may start
_SEARCH_STEPS = 12  # of Gauss–Newton, from each start


@dataclass(frozen=True)
class CadModel:
    """Geometry from a script, a CAD file or a shape; the `TrueGeometry` of a curved mesh.

    `load` opens it in a gmsh worker. Its point x is the user's `scale`·x + `origin`. Once it has
    been meshed, the `fingerprints` of its curved entities show whether it is still the same when it
    is opened again. The model is sent to all ranks, so `load` must be picklable.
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

    def projection(self, surfaces: "CurvedEntities") -> Projection:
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
            highest = max((number % 4 for number in model.fingerprints), default=1)
            angle = 2 * np.pi / _CELLS_PER_TURN[highest]
            curved[:, 3] = np.maximum(angle * curved[:, 3], least)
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
        # The maps of a large 3D mesh are costly, and its small cells need a lower degree.
        reductions = sum(straight.dim == 3 and straight.cells > most for most in _MANY_CELLS)
        degree = fitting.MAX_GEOMETRY_DEGREE[straight.dim] - 2 * reductions
        domain, stuck, (sines, depths) = fitting.fit_to_geometry(straight, projection, degree)
        cut_off = (depths > _DEEP) | (sines > _STEEP) & (depths > _SHALLOW)
        return cls(domain, depths, cut_off, stuck | cut_off)

    @property
    def faulty_measure(self) -> float:
        """Roughly the area or volume of the faulty cells: the sum of diameter^dim."""
        return np.sum(diameters(self.domain)[self.faulty] ** self.domain.dim)

    def lost_detail_notes(self) -> tuple[str, ...]:
        """A note on the deepest detail that is cut off. One deeper than its cell is refused."""
        vertices, dim = corners(self.domain), self.domain.dim
        centres = vertices.mean(1)
        if self.depths.max() > 1:
            where = format_point(centres[self.depths.argmax()])
            raise InputError(
                f"a curved side has a detail near {where} that is "
                "too narrow for gmsh's mesh to follow. Remove it, or make it a side of its own"
            )
        lengths = self.cut_off * self.depths * diameters(self.domain)
        measure = abs(np.linalg.det(edge_vectors(vertices))).sum() / math.factorial(dim)
        if lengths.max() <= _NEGLIGIBLE_DEPTH * measure ** (1 / dim):
            return ()
        where = format_point(centres[lengths.argmax()])
        return (
            f"{fitting.LOST_DETAIL_NOTE} near {where}, about {lengths.max():.0e} deep. "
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


def _straight_mesh(model: CadModel, listed: ElementMesh) -> MeshArrays:
    """The mesh that gmsh has `listed`, checked, in the user's coordinates, and not yet bent."""
    curved = model.fingerprints
    entities = [(n if n in curved else FLAT_ENTITY, nodes) for n, nodes in listed.cad_entities]
    points = listed.points + np.divide(model.origin, model.scale)
    listed = replace(listed, points=points, cad_entities=entities if curved else ())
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


@dataclass(frozen=True)
class _Patch:
    """A curve or a surface, sampled on a grid of its parameters.

    A spline has more samples than its degree in each knot span. So they lie in one line or plane
    only if its control points do, however narrow a span is.
    """

    bounds: np.ndarray  # (2, dim)
    shape: tuple[int, ...]  # of the grid
    parameters: np.ndarray  # (samples, dim)
    points: np.ndarray  # (samples, 3)
    tangents: np.ndarray  # (samples, dim, 3)

    @cached_property
    def tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.points)

    @property
    def is_flat(self) -> bool:
        """Whether the samples lie in one line, or for a surface in one plane, to rounding."""
        # A coordinate that is constant, such as a plane domain's z, adds no rounding to the others.
        varying = self.points * (np.ptp(self.points, axis=0) > _FLATNESS * abs(self.points).max(0))
        offsets = varying - varying[0]
        offsets -= offsets.mean(0)
        dim, noise = self.bounds.shape[1], _FLATNESS * abs(varying).max()
        along, across = np.split(offsets @ np.linalg.svd(offsets, False)[2].T, [dim], axis=1)
        # A straight curve that runs past its end and turns back makes a slit.
        if dim == 1 and np.ptp(along) > np.ptp(along[[0, -1]]) + noise:
            return False
        return abs(across).max() <= noise

    def differences(self, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Midpoints, distances and turning angles between neighbours along one parameter."""
        directions = fitting.tangents_or_normals(self.tangents)
        grid = np.stack([self.points, directions]).reshape(2, *self.shape, 3)
        along = np.moveaxis(grid, 1 + axis, 1).reshape(2, self.shape[axis], -1, 3)
        steps, turns = np.linalg.norm(along[:, 1:] - along[:, :-1], axis=-1)
        return (along[0, 1:] + along[0, :-1]) / 2, steps, turns

    def radii(self) -> Iterator[np.ndarray]:
        """Rows (x, y, z, radius of curvature), from how the direction turns between samples."""
        for axis in range(len(self.shape)):
            middles, steps, turns = self.differences(axis)
            rows = np.dstack([middles, steps / turns])[(turns > _LEAST_TURN) & (steps > 0)]
            if len(self.shape) == 2 and len(rows):  # normals are wrong where a side is a point
                rows[:, 3] = rows[:, 3].clip(np.quantile(rows[:, 3], _IGNORED_RADII))
            yield rows


def _parameters(bounds: np.ndarray, spline: tuple[np.ndarray, int], least: int) -> np.ndarray:
    """Sorted parameters within the `bounds`: about `least` of them, or more for a `spline`.

    The spline is a pair of knots and degree. Each knot span gets more samples than the degree.
    """
    (low, high), (knots, degree) = bounds, spline
    margin = 1e-14 * max(abs(low), abs(high))
    ends = np.array([low, *knots[(low + margin < knots) & (knots < high - margin)], high])
    counts = np.maximum(np.round(least * np.diff(ends) / (high - low)), degree + 1)
    spans = zip(ends, np.diff(ends), counts, strict=False)
    inner = [start + (np.arange(n) + 0.5) / n * width for start, width, n in spans]
    # A spline may turn back just before it ends.
    outer = (ends[[0, -1]] + 1e-3 * (ends[[1, -2]] - ends[[0, -1]])) if degree else []
    return np.unique(np.concatenate([*inner, outer]))


class CurvedEntities:
    """The curved CAD entities of the model that `worker` has open, in the model's own coordinates.

    For each that is not round, `probes` holds points (n, 3) in all its knot spans, and the unit
    tangents of a curve or the unit normals of a surface there.
    """

    def __init__(self, worker: Worker) -> None:
        # Nearest points are sought from `_patches`, and curvature is measured on `_for_sizes`.
        self._worker, self._patches, self._for_sizes, self.probes = worker, {}, {}, {}
        for number, (bounds, knots) in worker.call("parameter_ranges").items():
            dim = bounds.shape[1]
            even = [_parameters(ends, (np.empty(0), 0), _SAMPLES[dim]) for ends in bounds.T]
            spans = list(zip(bounds.T, knots, strict=False))
            lines = [_parameters(ends, own, _SAMPLES[dim]) for ends, own in spans] or even
            if (patch := self._sampled(number, bounds, lines)).is_flat:
                continue
            self._patches[number] = self._for_sizes[number] = patch
            if not knots:
                continue
            # Cells as small as the sharpest bend are affordable at a point, but not along a line.
            if dim == 1:
                patch = self._refined_at_bends(number, bounds, lines, _SMALLEST_CELL)
                self._patches[number] = self._for_sizes[number] = patch
            else:
                self._for_sizes[number] = self._sampled(number, bounds, even)
            lines = [_parameters(ends, own, _PROBES) for ends, own in spans]
            patch = self._refined_at_bends(number, bounds, lines, _SMALLEST_CELL / 100)
            kept = worker.call("is_inside_entity", number, patch.parameters)
            directions = fitting.tangents_or_normals(patch.tangents[kept])
            self.probes[number] = patch.points[kept], directions

    def _sampled(self, number: int, bounds: np.ndarray, lines: list[np.ndarray]) -> _Patch:
        """The patch of entity `number` on the tensor grid of the parameters in `lines`."""
        grid = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
        parameters = grid.reshape(-1, len(lines))
        found = self._worker.call("evaluate", np.full(len(parameters), number), parameters)
        return _Patch(bounds, grid.shape[:-1], parameters, *found)

    def _refined_at_bends(
        self, number: int, bounds: np.ndarray, lines: list[np.ndarray], finest: float
    ) -> _Patch:
        """The patch on the grid `lines`, bisected where it turns sharply, as at a notch's tip.

        Samples get no closer than `finest` times its size.
        """
        patch, lines = self._sampled(number, bounds, lines), list(lines)
        least = finest * np.ptp(patch.points, axis=0).max()
        most = _MOST_SAMPLE_GROWTH * len(patch.points)
        while len(patch.points) < most:
            for axis, line in enumerate(lines):
                _, steps, turns = patch.differences(axis)
                sharp = ((turns > _SHARP_ANGLE) & (steps > least)).any(1)
                lines[axis] = np.union1d(line, (line[1:] + line[:-1])[sharp] / 2)
            if tuple(map(len, lines)) == patch.shape:
                break
            patch = self._sampled(number, bounds, lines)
        return patch

    @property
    def fingerprints(self) -> dict[int, tuple[float, ...]]:
        """The mean of each curved entity's samples, by its number, to tell it from another."""
        return {number: tuple(one.points.mean(0)) for number, one in self._patches.items()}

    def radii(self) -> np.ndarray:
        """Rows (x, y, z, radius of curvature) all over the curved entities."""
        with np.errstate(all="ignore"):
            found = [rows for one in self._for_sizes.values() for rows in one.radii()]
        return np.concatenate([np.empty((0, 4)), *found])

    def steps(self, numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The vector from each point to the nearest point of the entity with its number.

        The `points` may be in the plane or in space. gmsh's own search stops at nine digits, and
        may end on the wrong side of a closed surface's seam.
        """
        steps = np.full(points.shape, np.inf)
        for dim in (1, 2):
            own = [n for n in np.unique(numbers) if self._patches[n].bounds.shape[1] == dim]
            rows = np.flatnonzero(np.isin(numbers, own))
            for start in range(_SEARCH_STARTS):
                if not len(rows):
                    break
                found, normal = self._search(numbers[rows], points[rows], dim, start)
                nearer = np.linalg.norm(found, axis=1) < np.linalg.norm(steps[rows], axis=1)
                steps[rows[nearer]] = found[nearer]
                rows = rows[~normal]
        return steps

    def _search(
        self, numbers: np.ndarray, points: np.ndarray, dim: int, start: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Search by Gauss–Newton from the `start`-th nearest sample, on entities of one `dim`.

        Returns the vectors to the points found, and which of them have converged to a normal.
        """
        parameters, (low, high) = np.empty((len(points), dim)), np.empty((2, len(points), dim))
        for number, own in rows_by_key(numbers):
            patch = self._patches[number]
            spatial = np.tile(patch.points[0], (len(own), 1))
            spatial[:, : points.shape[1]] = points[own]
            parameters[own] = patch.parameters[patch.tree.query(spatial, [start + 1])[1][:, 0]]
            low[own], high[own] = patch.bounds
        steps, normal = np.empty(points.shape), np.zeros(len(points), bool)
        rows, noise = np.arange(len(points)), _FLATNESS / 16 * abs(points).max()
        for _ in range(_SEARCH_STEPS):
            found = self._worker.call("evaluate", numbers[rows], parameters[rows])
            feet, tangents = (one[..., : points.shape[1]] for one in found)
            steps[rows] = feet - points[rows]
            gram = tangents @ tangents.swapaxes(1, 2)
            gram += np.eye(dim) * (1e-14 * gram + 1e-300)  # a pole has one tangent only
            change = np.linalg.solve(gram, tangents @ steps[rows, :, None])[..., 0]
            slip = np.einsum("pa,pax->px", change, tangents)
            # A tiny tangential part is simply subtracted, since curvature changes it only to second
            # order.
            distances = np.linalg.norm(steps[rows], axis=1)
            done = np.linalg.norm(slip, axis=1) <= 1e-9 * distances + noise
            done |= (abs(change) <= 1e-9 * (high - low)[rows]).all(1)
            steps[rows[done]] -= slip[done]
            normal[rows[done]] = True
            parameters[rows] = np.clip(parameters[rows] - change, low[rows], high[rows])
            if not len(rows := rows[~done]):
                break
        return steps, normal
