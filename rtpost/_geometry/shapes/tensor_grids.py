"""Structured meshes whose lines lie where regions and cuts need them. Their nodes are exact."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from rtpost._geometry.shapes.bodies import Cut, Plane
from rtpost._geometry.shapes.lattice import LatticeShape, Side, lattice_piece
from rtpost._geometry.shapes.plan import MeshPlan, region_groups, region_labels
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.distribution import distribute
from rtpost._mesh.domain import Domain
from rtpost._mesh.primitives.double_double import DoubleDouble
from rtpost._mesh.primitives.simplices import COORDINATE_ROUNDING, check_not_degenerate
from rtpost._runtime.limits import check_cell_count
from rtpost._runtime.parallel import shared_errors

_SLENDER = 4  # the aspect ratio of boxes up to which crossing them leaves fair angles
_FINER = 100  # times as many boxes


def snapping_distances(plan: MeshPlan) -> np.ndarray:
    """For each axis, how near two grid lines must be to become one, as 0.1 + 0.2 and 0.3 do."""
    return 4 * COORDINATE_ROUNDING * abs(plan.outline.bounds).max(0)


def tensor_domain(
    plan: MeshPlan, shape: LatticeShape, cuts: Sequence[Cut], comm: MPI.Comm
) -> Domain:
    """The mesh of the plan's lattice `shape`, whose regions and `cuts` are upright. Collective."""
    bounds, regions, n, diagonal = plan.outline.bounds, plan.regions, plan.n, plan.diagonal
    ends = np.array([(side.start, side.end) for side in shape.sides])
    first, units = ends.min((0, 1)), np.ptp(ends, axis=(0, 1))
    lengths = np.ptp(bounds, axis=0) / units
    size = 1 / n if n else np.exp(np.log(lengths).mean()) / 2
    # Where it costs little, a long strip gets cells that are not much longer than it is wide.
    size = min(size, max(2 * lengths.min(), size / _FINER ** (1 / len(units))))
    check_cell_count(np.prod(np.ceil(lengths / size) * units))
    corners = np.concatenate(
        [bounds, *(rows for body in plan.region_bodies for rows in body.arrays)]
    )
    lines, marks, rounded = [], [], bool(cuts) or plan.rounded
    for axis, (low, high) in enumerate(bounds.T):
        own = np.linspace(low, high, units[axis] + 1)
        offsets = [cut.offset for cut in cuts if isinstance(cut, Plane) and cut.normal[axis]]
        wanted = np.unique(np.clip([*corners[:, axis], *offsets], low, high))
        near = snapping_distances(plan)[axis]
        apart = (np.diff(wanted, prepend=-np.inf) > near) & (abs(wanted - own[:, None]) > near).all(
            0
        )
        rounded |= not np.isin(wanted[~apart], own).all()
        stops = np.union1d(own, wanted[apart])
        steps = [
            np.linspace(a, b, int((b - a) / size * (1 - 1e-9)) + 2) for a, b in pairwise(stops)
        ]
        lines.append(np.unique(np.concatenate(steps)))
        marks.append(np.searchsorted(lines[-1], own))

    def stretched(side: Side) -> Side:
        start, end = (
            tuple(map(int, map(np.take, marks, at - first))) for at in (side.start, side.end)
        )
        return Side(side.name, start, end)

    def mapped(points: np.ndarray, places: Sequence, values: Sequence) -> np.ndarray:
        return np.stack(list(map(np.interp, np.moveaxis(points, -1, 0), places, values)), axis=-1)

    def located(points: np.ndarray) -> np.ndarray:
        return mapped(points, [np.arange(len(one)) for one in lines], lines)

    whole = [start + np.arange(len(one)) for start, one in zip(first, marks, strict=True)]
    grid = LatticeShape(
        tuple(map(stretched, shape.sides)),
        lambda points: shape.contains(mapped(points, marks, whole)),
        default_n=1,
        slit=shape.slit and stretched(shape.slit),
    )
    widths = np.concatenate([np.diff(one) for one in lines])
    if diagonal == "crossed" and widths.max() > _SLENDER * widths.min():
        diagonal = "union-jack"
    piece, vertices = lattice_piece(grid, 1, diagonal, comm)
    vertices = located(vertices / 2)
    with shared_errors(comm):
        check_not_degenerate(vertices)
    labels = region_labels(regions, vertices, vertices.mean(1), np.inf)
    layout = replace(piece.layout, cell_labels=labels, regions=region_groups(regions))
    points = DoubleDouble.of(located(piece.points.rounded)) * plan.scale
    domain = distribute(comm, replace(piece, points=points, layout=layout))
    return with_rounded_nodes(domain) if rounded else domain
