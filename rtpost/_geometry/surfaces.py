"""The curved parts of gmsh's model: how sharply they bend, and their nearest points."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from rtpost._jobs.runner import Worker

_SAMPLES = {1: 512, 2: 48}  # along each parameter, by dimension
_FLAT = 64 * np.finfo(float).eps  # a deviation, relative to the largest coordinate
_STARTS = 6
_STEPS = 12


@dataclass(frozen=True)
class _Patch:
    """A curve or a surface, sampled on a grid of its parameters."""

    bounds: np.ndarray  # (2, dim)
    parameters: np.ndarray  # (samples, dim)
    points: np.ndarray  # (samples, 3)
    tangents: np.ndarray  # (samples, dim, 3)

    @cached_property
    def tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.points)

    @property
    def is_flat(self) -> bool:
        offsets = self.points - self.points[0]
        offsets -= offsets.mean(0)
        across = np.linalg.svd(offsets, full_matrices=False)[2][self.bounds.shape[1] :]
        return abs(offsets @ across.T).max() <= _FLAT * abs(self.points).max()

    def radii(self) -> Iterator[np.ndarray]:
        """Rows (x, y, z, radius of curvature), from how the direction turns between samples."""
        dim = self.bounds.shape[1]
        directions = self.tangents[:, 0] if dim == 1 else np.cross(*self.tangents.swapaxes(0, 1))
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        grid = np.stack([self.points, directions]).reshape(2, *[_SAMPLES[dim]] * dim, 3)
        for axis in range(dim):
            along = np.moveaxis(grid, 1 + axis, 1)
            steps, turns = np.linalg.norm(along[:, 1:] - along[:, :-1], axis=-1).reshape(2, -1)
            middles = (along[0, 1:] + along[0, :-1]).reshape(-1, 3) / 2
            rows = np.column_stack([middles, steps / turns])[(turns > 1e-4) & (steps > 0)]
            if dim == 2 and len(rows):  # normals are wrong where a side has shrunk to a point
                rows[:, 3] = rows[:, 3].clip(np.quantile(rows[:, 3], 0.05))
            yield rows


class Surfaces:
    """Those of the model that `worker` has open. Coordinates are the model's own."""

    def __init__(self, worker: Worker) -> None:
        self._worker, self._patches = worker, {}
        for number, bounds in worker.call("parameter_ranges").items():
            dim = bounds.shape[1]
            grid = (np.indices([_SAMPLES[dim]] * dim).reshape(dim, -1).T + 0.5) / _SAMPLES[dim]
            parameters = bounds[0] + grid * (bounds[1] - bounds[0])
            patch = _Patch(bounds, parameters, *self._at(np.full(len(grid), number), parameters))
            if not patch.is_flat:
                self._patches[number] = patch

    @property
    def fingerprints(self) -> dict[int, tuple[float, ...]]:
        """The curved parts by number, each with what tells it from another."""
        return {number: tuple(one.points.mean(0)) for number, one in self._patches.items()}

    def radii(self) -> np.ndarray:
        """Rows (x, y, z, radius of curvature) all over the curved parts."""
        with np.errstate(all="ignore"):
            found = [rows for one in self._patches.values() for rows in one.radii()]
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
