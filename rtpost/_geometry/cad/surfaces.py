"""The curved parts of gmsh's model: how sharply they bend, and their nearest points."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from rtpost._geometry.worker.runner import Worker
from rtpost._mesh.curved.spline_deviation import tangents_or_normals

_SAMPLES = {1: 512, 2: 48}  # along each parameter, by dimension
_PROBES = 12  # along each parameter of a spline, at least
_SHARP = 0.5  # an angle between neighbouring samples
_GROWTH = 30  # of the samples at most, since a crease across the grid would double them forever
_SMALLEST_CELL = 1e-6  # relative to a curve; gmsh fails on far smaller ones
_FLAT = 64 * np.finfo(float).eps  # a deviation, relative to the largest coordinate
_STARTS = 6
_STEPS = 12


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
        # A coordinate that is constant, such as a plane domain's z, adds no rounding to the others.
        varying = self.points * (np.ptp(self.points, axis=0) > _FLAT * abs(self.points).max(0))
        offsets = varying - varying[0]
        offsets -= offsets.mean(0)
        dim, noise = self.bounds.shape[1], _FLAT * abs(varying).max()
        along, across = np.split(offsets @ np.linalg.svd(offsets, False)[2].T, [dim], axis=1)
        # A straight curve that runs past its end and turns back makes a slit.
        if dim == 1 and np.ptp(along) > np.ptp(along[[0, -1]]) + noise:
            return False
        return abs(across).max() <= noise

    def differences(self, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Midpoints, distances and turning angles between neighbours along one parameter."""
        grid = np.stack([self.points, tangents_or_normals(self.tangents)]).reshape(
            2, *self.shape, 3
        )
        along = np.moveaxis(grid, 1 + axis, 1).reshape(2, self.shape[axis], -1, 3)
        steps, turns = np.linalg.norm(along[:, 1:] - along[:, :-1], axis=-1)
        return (along[0, 1:] + along[0, :-1]) / 2, steps, turns

    def radii(self) -> Iterator[np.ndarray]:
        """Rows (x, y, z, radius of curvature), from how the direction turns between samples."""
        for axis in range(len(self.shape)):
            middles, steps, turns = self.differences(axis)
            rows = np.dstack([middles, steps / turns])[(turns > 1e-4) & (steps > 0)]
            if len(self.shape) == 2 and len(rows):  # normals are wrong where a side is a point
                rows[:, 3] = rows[:, 3].clip(np.quantile(rows[:, 3], 0.05))
            yield rows


def _samples(bounds: np.ndarray, spline: tuple[np.ndarray, int], least: int) -> np.ndarray:
    """At `least` so many parameters, and in each span of the knots more than the degree."""
    (low, high), (knots, degree) = bounds, spline
    margin = 1e-14 * max(abs(low), abs(high))
    ends = np.array([low, *knots[(low + margin < knots) & (knots < high - margin)], high])
    counts = np.maximum(np.round(least * np.diff(ends) / (high - low)), degree + 1)
    spans = zip(ends, np.diff(ends), counts, strict=False)
    inner = [start + (np.arange(n) + 0.5) / n * width for start, width, n in spans]
    # A spline may turn back just before it ends.
    outer = (ends[[0, -1]] + 1e-3 * (ends[[1, -2]] - ends[[0, -1]])) if degree else []
    return np.unique(np.concatenate([*inner, outer]))


class Surfaces:
    """The curved sides of the model that `worker` has open. Coordinates are the model's own.

    `probes` holds, for each that is not round, points in all its knot spans and their `tangents_or_normals`.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker, self._patches, self._for_sizes, self.probes = worker, {}, {}, {}
        for number, (bounds, knots) in worker.call("parameter_ranges").items():
            dim = bounds.shape[1]
            even = [_samples(ends, (np.empty(0), 0), _SAMPLES[dim]) for ends in bounds.T]
            spans = list(zip(bounds.T, knots, strict=False))
            lines = [_samples(ends, own, _SAMPLES[dim]) for ends, own in spans] or even
            if (patch := self._sampled(number, bounds, lines)).is_flat:
                continue
            self._patches[number] = self._for_sizes[number] = patch
            if not knots:
                continue
            # Cells as small as the sharpest bend are affordable at a point, but not along a line.
            if dim == 1:
                patch = self._into_bends(number, bounds, lines, _SMALLEST_CELL)
                self._patches[number] = self._for_sizes[number] = patch
            else:
                self._for_sizes[number] = self._sampled(number, bounds, even)
            lines = [_samples(ends, own, _PROBES) for ends, own in spans]
            patch = self._into_bends(number, bounds, lines, _SMALLEST_CELL / 100)
            kept = worker.call("within", number, patch.parameters)
            self.probes[number] = patch.points[kept], tangents_or_normals(patch.tangents[kept])

    def _sampled(self, number: int, bounds: np.ndarray, lines: list[np.ndarray]) -> _Patch:
        grid = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
        parameters = grid.reshape(-1, len(lines))
        found = self._at(np.full(len(parameters), number), parameters)
        return _Patch(bounds, grid.shape[:-1], parameters, *found)

    def _into_bends(
        self, number: int, bounds: np.ndarray, lines: list[np.ndarray], finest: float
    ) -> _Patch:
        """The patch on the grid `lines`, bisected where it turns sharply, as at a notch's tip.

        Samples get no closer than `finest` times its size.
        """
        patch, lines = self._sampled(number, bounds, lines), list(lines)
        least, most = finest * np.ptp(patch.points, axis=0).max(), _GROWTH * len(patch.points)
        while len(patch.points) < most:
            for axis, line in enumerate(lines):
                _, steps, turns = patch.differences(axis)
                sharp = ((turns > _SHARP) & (steps > least)).any(1)
                lines[axis] = np.union1d(line, (line[1:] + line[:-1])[sharp] / 2)
            if tuple(map(len, lines)) == patch.shape:
                break
            patch = self._sampled(number, bounds, lines)
        return patch

    @property
    def fingerprints(self) -> dict[int, tuple[float, ...]]:
        """The curved parts by number, each with what tells it from another."""
        return {number: tuple(one.points.mean(0)) for number, one in self._patches.items()}

    def radii(self) -> np.ndarray:
        """Rows (x, y, z, radius of curvature) all over the curved parts."""
        with np.errstate(all="ignore"):
            found = [rows for one in self._for_sizes.values() for rows in one.radii()]
        return np.concatenate([np.empty((0, 4)), *found])

    def steps(self, numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
        """From each point, in the plane or in space, to the nearest one of its carrier.

        gmsh's own search stops at nine digits, and may end on the wrong side of a seam.
        """
        steps = np.full(points.shape, np.inf)
        for dim in (1, 2):
            own = [n for n in np.unique(numbers) if self._patches[n].bounds.shape[1] == dim]
            rows = np.flatnonzero(np.isin(numbers, own))
            for start in range(_STARTS):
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
        """Gauss–Newton from the `start`-th nearest sample: the steps, and which are normal."""
        parameters, (low, high) = np.empty((len(points), dim)), np.empty((2, len(points), dim))
        for number in np.unique(numbers):
            patch, own = self._patches[number], numbers == number
            spatial = np.tile(patch.points[0], (own.sum(), 1))
            spatial[:, : points.shape[1]] = points[own]
            parameters[own] = patch.parameters[patch.tree.query(spatial, [start + 1])[1][:, 0]]
            low[own], high[own] = patch.bounds
        steps, normal = np.empty(points.shape), np.zeros(len(points), bool)
        rows, noise = np.arange(len(points)), _FLAT / 16 * abs(points).max()
        for _ in range(_STEPS):
            feet, tangents = (
                one[..., : points.shape[1]] for one in self._at(numbers[rows], parameters[rows])
            )
            steps[rows] = feet - points[rows]
            gram = tangents @ tangents.swapaxes(1, 2)
            gram += np.eye(dim) * (1e-14 * gram + 1e-300)  # a pole has one tangent only
            change = np.linalg.solve(gram, tangents @ steps[rows, :, None])[..., 0]
            slip = np.einsum("pa,pax->px", change, tangents)
            # What is left along the surface can go, as its curvature makes nothing of so little.
            done = (
                np.linalg.norm(slip, axis=1) <= 1e-9 * np.linalg.norm(steps[rows], axis=1) + noise
            )
            done |= (abs(change) <= 1e-9 * (high - low)[rows]).all(1)
            steps[rows[done]] -= slip[done]
            normal[rows[done]] = True
            parameters[rows] = np.clip(parameters[rows] - change, low[rows], high[rows])
            if not len(rows := rows[~done]):
                break
        return steps, normal

    def _at(self, numbers: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._worker.call("evaluate", numbers, parameters)
