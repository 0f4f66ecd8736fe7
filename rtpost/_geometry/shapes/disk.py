"""The structured mesh of a disk: rings of triangles, of which the outermost are curved."""

import numpy as np

from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import GEOMETRY, INTERIOR, Group, Layout, MeshArrays
from rtpost._mesh.reference_cell import CellPolynomial, barycentric, lagrange_element
from rtpost._runtime.limits import check_cell_count

# On 16 arcs or more, polynomials of degree 8 are the circle to rounding.
MIN_RINGS = 2
_SECTORS = 8  # the nodes on the first ring; ring k has k times as many
_DEGREE = 8  # of the curved cells


def disk_arrays(rings: int, radius: float) -> MeshArrays:
    """The whole mesh of the disk around the origin, whose k-th ring of nodes has 8k of them."""
    check_cell_count(_SECTORS * rings**2)
    circles = [_on_circle(np.arange(_SECTORS * k) / (_SECTORS * k)) for k in range(1, rings + 1)]
    points = np.concatenate([[(0, 0)], *(c * (k / rings) for k, c in enumerate(circles, 1))])
    cells = np.concatenate([_ring_cells(k) for k in range(1, rings + 1)])
    arcs = _SECTORS * rings

    nodes = barycentric(lagrange_element(2, _DEGREE).points)
    values = nodes @ points[cells]
    values[-arcs:] += _arc_displacements(arcs, nodes)
    facet_labels = np.full(cells.shape, INTERIOR, np.int32)
    facet_labels[-arcs:, 0] = 0
    layout = Layout(
        cell_labels=np.zeros(len(cells), np.int32),
        facet_labels=facet_labels,
        boundaries=(Group(1, "outer", (0,)),),
        fields={GEOMETRY: CellPolynomial(_DEGREE, radius * values)},
        notes=("The results refer to the true disk: curved cells follow its circle to rounding.",),
    )
    return MeshArrays(DoubleDouble.of(radius * points), cells, layout)


def _on_circle(turns: np.ndarray) -> np.ndarray:
    """Points of the unit circle at the angles 2π·`turns`."""
    return np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=-1)


def _nodes(ring: int, step: np.ndarray) -> np.ndarray:
    """The numbers of the nodes that lie `step` places round a ring. Ring 0 is the centre."""
    if ring == 0:
        return np.zeros_like(step)
    return 1 + _SECTORS * ring * (ring - 1) // 2 + step % (_SECTORS * ring)


def _ring_cells(ring: int) -> np.ndarray:
    """The cells just inside a ring of nodes. The last ones have facet 0 on that ring, in order."""
    inner, outer = np.arange(_SECTORS * (ring - 1)), np.arange(_SECTORS * ring)
    above = inner + inner // max(ring - 1, 1) + 1
    below = outer - outer // ring
    on_inner = [_nodes(ring, above), _nodes(ring - 1, inner + 1), _nodes(ring - 1, inner)]
    on_outer = [_nodes(ring - 1, below), _nodes(ring, outer), _nodes(ring, outer + 1)]
    return np.concatenate([on_inner, on_outer], axis=1).T


def _arc_displacements(arcs: int, nodes: np.ndarray) -> np.ndarray:
    """Displacements λ₁λ₂ d(s) / (s(1 − s)) of the nodes, with s = (1 + λ₂ − λ₁)/2.

    d leads from the chord to the arc. This blending (Szabó and Babuška) is smooth at the vertices.
    """
    s = (1 + nodes[:, 2] - nodes[:, 1]) / 2
    product = nodes[:, 1] * nodes[:, 2]
    weight = np.divide(product, s * (1 - s), out=np.zeros_like(s), where=product > 1e-12)
    start = np.arange(arcs)[:, None]
    first, last = _on_circle(start / arcs), _on_circle((start + 1) / arcs)
    chord = (1 - s[:, None]) * first + s[:, None] * last
    return weight[:, None] * (_on_circle((start + s) / arcs) - chord)
