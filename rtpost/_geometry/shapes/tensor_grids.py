"""Structured meshes with a grid line along each side of a region, and along each cut.

The lines are unevenly spaced. `lattice` makes the cells in the space of the lines' indices, and
their nodes are then put on the lines exactly.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from rtpost._geometry.shapes.bodies import Cut, Plane
from rtpost._geometry.shapes.lattice import LatticeShape, Side, lattice_slab
from rtpost._geometry.shapes.plan import MeshPlan, region_groups, region_labels
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.domain import Domain, distribute
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.simplices import COORDINATE_ROUNDING, check_not_degenerate
from rtpost._runtime.limits import check_cell_count
from rtpost._runtime.parallel import shared_errors

_SLENDER = 4  # the aspect ratio of boxes up to which crossing them leaves fair angles
_STRIP_BOXES = 100  # how many times as many boxes a long strip may get, to keep them short


def snapping_distances(plan: MeshPlan) -> np.ndarray:
    """For each axis, how near two grid lines must be to become one, as 0.1 + 0.2 and 0.3 do."""
    return 4 * COORDINATE_ROUNDING * abs(plan.outline.bounds).max(0)


def tensor_domain(
    plan: MeshPlan, shape: LatticeShape, cuts: Sequence[Cut], comm: MPI.Comm
) -> Domain:
    """The domain on a grid over the plan's lattice `shape`. Collective.

    The sides of all regions and all `cuts` must be parallel to the axes.
    """
    regions, diagonal = plan.regions, plan.diagonal
    first, units = shape.extent
    lines, marks, rounded = _grid_lines(plan, units, cuts)

    def in_indices(side: Side) -> Side:
        start, end = (
            tuple(map(int, map(np.take, marks, at - first))) for at in (side.start, side.end)
        )
        return Side(side.name, start, end)

    def interpolated(points: np.ndarray, places: Sequence, values: Sequence) -> np.ndarray:
        """The `points` under the piecewise linear map of `places` to `values` on each axis."""
        return np.stack(list(map(np.interp, np.moveaxis(points, -1, 0), places, values)), axis=-1)

    def coordinates(indices: np.ndarray) -> np.ndarray:
        return interpolated(indices, [np.arange(len(one)) for one in lines], lines)

    # The shape in the space of the lines' indices, where every box is a unit cube.
    on_lattice = [start + np.arange(len(one)) for start, one in zip(first, marks, strict=True)]
    grid = LatticeShape(
        tuple(map(in_indices, shape.sides)),
        lambda points: shape.contains(interpolated(points, marks, on_lattice)),
        default_n=1,
        slit=shape.slit and in_indices(shape.slit),
    )
    widths = np.concatenate([np.diff(one) for one in lines])
    if diagonal == "crossed" and widths.max() > _SLENDER * widths.min():
        diagonal = "union-jack"
    piece, vertices = lattice_slab(grid, 1, diagonal, comm)
    vertices = coordinates(vertices / 2)
    with shared_errors(comm):
        check_not_degenerate(vertices)
    labels = region_labels(regions, vertices, vertices.mean(1), np.inf)
    layout = replace(piece.layout, cell_labels=labels, regions=region_groups(regions))
    points = DoubleDouble.of(coordinates(piece.points.rounded)) * plan.scale
    domain = distribute(comm, replace(piece, points=points, layout=layout))
    return with_rounded_nodes(domain) if rounded else domain


def _grid_lines(
    plan: MeshPlan, units: np.ndarray, cuts: Sequence[Cut]
) -> tuple[list[np.ndarray], list[np.ndarray], bool]:
    """The grid lines of a shape that spans so many `units` of the lattice along each axis.

    Returns the lines' coordinates on each axis, the indices among them of the lattice's own lines,
    and whether some line may miss its side by rounding.
    """
    bounds = plan.outline.bounds
    lengths = np.ptp(bounds, axis=0) / units
    size = 1 / plan.n if plan.n else np.exp(np.log(lengths).mean()) / 2
    # Where it costs little, a long strip gets cells that are not much longer than it is wide.
    size = min(size, max(2 * lengths.min(), size / _STRIP_BOXES ** (1 / len(units))))
    check_cell_count(np.prod(np.ceil(lengths / size) * units))
    corners = np.vstack([bounds, *(rows for body in plan.region_bodies for rows in body.arrays)])
    lines, marks, rounded = [], [], bool(cuts) or plan.rounded
    for axis, (low, high) in enumerate(bounds.T):
        own = np.linspace(low, high, units[axis] + 1)
        offsets = [cut.offset for cut in cuts if isinstance(cut, Plane) and cut.normal[axis]]
        wanted = np.unique(np.clip([*corners[:, axis], *offsets], low, high))
        near = snapping_distances(plan)[axis]
        apart = np.diff(wanted, prepend=-np.inf) > near
        apart &= (abs(wanted - own[:, None]) > near).all(0)
        rounded |= not np.isin(wanted[~apart], own).all()
        spans = pairwise(np.union1d(own, wanted[apart]))
        steps = [np.linspace(a, b, int((b - a) / size * (1 - 1e-9)) + 2) for a, b in spans]
        lines.append(np.unique(np.concatenate(steps)))
        marks.append(np.searchsorted(lines[-1], own))
    return lines, marks, rounded
