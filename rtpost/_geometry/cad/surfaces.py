"""The curves and surfaces of a CAD model: which are curved, how sharply, and their nearest points.

gmsh only evaluates their parametrisations. The sampling and the searches are done here. See
docs/geometry.md#how-the-misfit-is-measured.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from rtpost._geometry.worker.runner import Worker
from rtpost._mesh.curved.fitting import tangents_or_normals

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
        directions = tangents_or_normals(self.tangents)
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
            self.probes[number] = patch.points[kept], tangents_or_normals(patch.tangents[kept])

    def _sampled(self, number: int, bounds: np.ndarray, lines: list[np.ndarray]) -> _Patch:
        """The patch of entity `number` on the tensor grid of the parameters in `lines`."""
        grid = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
        parameters = grid.reshape(-1, len(lines))
        found = self._evaluate(np.full(len(parameters), number), parameters)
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
        for number in np.unique(numbers):
            patch, own = self._patches[number], numbers == number
            spatial = np.tile(patch.points[0], (own.sum(), 1))
            spatial[:, : points.shape[1]] = points[own]
            parameters[own] = patch.parameters[patch.tree.query(spatial, [start + 1])[1][:, 0]]
            low[own], high[own] = patch.bounds
        steps, normal = np.empty(points.shape), np.zeros(len(points), bool)
        rows, noise = np.arange(len(points)), _FLATNESS / 16 * abs(points).max()
        for _ in range(_SEARCH_STEPS):
            found = self._evaluate(numbers[rows], parameters[rows])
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

    def _evaluate(
        self, numbers: np.ndarray, parameters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points (n, 3) and the tangents (n, dim, 3) of entities at their `parameters`."""
        return self._worker.call("evaluate", numbers, parameters)
