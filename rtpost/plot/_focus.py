"""Which part of a domain a picture shows: all of it, or where a mode is concentrated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dolfinx
import numpy as np

from rtpost._mesh import domain as meshes
from rtpost._mesh.domain import Domain, is_curved, layout_of
from rtpost._mesh.functions.points import CellSampler, cell_maps
from rtpost._mesh.layout import INTERIOR
from rtpost._mesh.reference_cell import barycentric, subdivision
from rtpost._runtime.parallel import allgather_rows, global_bounding_box, global_max, global_sum

type Point = tuple[float, ...]

VIEW_DIRECTION = -np.array([12, 8, 7]) / 257**0.5  # the direction in which a solid is seen

_SAMPLES = 100_000  # about so many values of a mode are taken, and at least the cells' vertices
_FAINT_LEVEL = 0.05  # below this share of its peak, a mode counts as negligible
_PADDING = 0.15  # room around a mode's box, as a share of its sides
_MAX_ZOOMED_SHARE = 0.4  # a box is zoomed to only if some side is at most this share
_MAX_GROWTH = 3  # two modes share a box if that is less than so many times either's own


@dataclass(frozen=True)
class Focus:
    """The part of a domain that a picture shows: the box from `low` to `high`.

    In 3D, what lies above the point `cut` in all three coordinates is taken away. `zoomed` says
    that the box is smaller than the domain.
    """

    low: Point
    high: Point
    cut: Point | None = None
    zoomed: bool = False

    @classmethod
    def whole(cls, domain: Domain) -> "Focus":
        """All of the domain, cut open to its middle. Collective."""
        low, high = node_bounding_box(domain)
        margin = 0.01 * (high - low) * is_curved(domain)  # cells bulge between their nodes
        return cls(tuple(low - margin), tuple(high + margin), tuple((low + high) / 2))


def focus_on_regions(domain: Domain) -> Focus:
    """All of the domain, cut open to the middle of its smallest region. Collective."""
    whole = Focus.whole(domain)
    if domain.dim < 3 or len(domain.regions) < 2:
        return whole
    numbers, volumes = meshes.region_numbers(domain), meshes.jacobian_determinants(domain)
    moments = volumes[:, None] * np.insert(meshes.corners(domain).mean(1), 0, 1, axis=1)
    sums = [moments[numbers == region.number].sum(0) for region in layout_of(domain).regions]
    volume, *moment = min(tuple(one) for one in global_sum(domain.comm, np.array(sums)) if one[0])
    return replace(whole, cut=tuple(np.divide(moment, volume)))


def node_bounding_box(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest coordinates of the nodes, also of curved cells. Collective."""
    return global_bounding_box(domain.comm, domain.mesh.geometry.x[:, : domain.dim])


def focus_on_modes(
    domain: Domain, modes: Sequence[dolfinx.fem.Function], *, zoom: bool
) -> list[Focus]:
    """The focus of each eigenfunction in `modes`. Collective.

    With `zoom`, its box leaves out where the mode is negligible, and modes in much the same place
    share a box. In 3D the cut goes through a peak, unless the mode shows well on the boundary. The
    mesh is fine where the modes are, so samples in every cell find even the smallest.
    """
    whole, maps = Focus.whole(domain), cell_maps(domain.mesh)
    divisions = int(np.clip((_SAMPLES / domain.cells) ** (1 / domain.dim), 1, 12))
    reference = subdivision(domain.dim, divisions)[0]
    x = meshes.physical_points(domain, reference)
    spacing = np.ptp(x, axis=1) / divisions
    in_sight = _facing_viewer(domain, reference) if domain.dim == 3 else None
    boxes, focuses = [], []
    for mode in modes:
        moduli = abs(CellSampler(mode, maps).in_every_cell(reference))
        peak = global_max(domain.comm, moduli)
        kept = np.nonzero(moduli >= _FAINT_LEVEL * peak)
        around = np.concatenate([x[kept] + sign * spacing[kept[0]] / 2 for sign in (-1, 1)])
        boxes.append(global_bounding_box(domain.comm, around))
        hidden = in_sight is not None and global_max(domain.comm, moduli[in_sight]) < peak / 2
        cut = _farthest_peak(domain, x, moduli, whole) if hidden else None
        focuses.append(replace(whole, cut=cut))
    if not zoom:
        return focuses
    lows, highs = np.swapaxes(boxes, 0, 1)
    joint = np.maximum(highs[:, None], highs) - np.minimum(lows[:, None], lows)
    alike = np.all(joint < _MAX_GROWTH * np.minimum((highs - lows)[:, None], highs - lows), axis=-1)
    return [
        _zoomed_to(focus, lows[others].min(0), highs[others].max(0))
        for focus, others in zip(focuses, alike | np.eye(len(focuses), dtype=bool), strict=True)
    ]


def _zoomed_to(whole: Focus, low: np.ndarray, high: np.ndarray) -> Focus:
    """`whole` narrowed to the box from `low` to `high`, unless that would gain little.

    The box gets some room around it, and more across it if it is narrow.
    """
    sides = high - low
    reach = (0.5 + _PADDING) * np.clip(sides.max() / 2, sides, 4 * sides)
    start = np.maximum((low + high) / 2 - reach, whole.low)
    end = np.minimum((low + high) / 2 + reach, whole.high)
    if np.all(end - start > _MAX_ZOOMED_SHARE * np.subtract(whole.high, whole.low)):
        return whole
    return replace(whole, low=tuple(start), high=tuple(end), zoomed=True)


def _facing_viewer(domain: Domain, reference: np.ndarray) -> np.ndarray:
    """Which samples (cells, points) lie on a part of the boundary that is turned to the viewer."""
    # How the reference coordinates change along a ray.
    inwards = VIEW_DIRECTION @ np.linalg.inv(meshes.cell_axes(domain))
    facing = np.insert(inwards, 0, -inwards.sum(1), axis=1) > 0
    facets = facing & (layout_of(domain).facet_labels != INTERIOR)
    return facets @ (barycentric(reference) < 1e-9).T


def _farthest_peak(domain: Domain, x: np.ndarray, moduli: np.ndarray, whole: Focus) -> Point:
    """The sample point `x` at which a mode's modulus peaks. Collective.

    Of equal peaks, the farthest from the viewer is taken, since a cut there opens most of the
    domain.
    """
    depths = (x - whole.high) / np.subtract(whole.high, whole.low) @ VIEW_DIRECTION
    scores = (moduli * (1 + 0.05 * depths)).ravel()
    best = np.argsort(scores)[-1:]
    scores, points = allgather_rows(domain.comm, scores[best], x.reshape(-1, 3)[best])
    return tuple(points[scores.argmax()])
