"""The maps of a given high-order mesh: their interpolation, and whether they are flat or inverted.

See docs/meshes.md#curved-meshes.
"""

from itertools import permutations

import numpy as np

from rtpost._mesh import simplices
from rtpost._mesh.distortion import add_distortion
from rtpost._mesh.layout import INTERIOR
from rtpost._mesh.reference_cell import CellPolynomial, facet_incidence, lagrange_element, lattice
from rtpost._mesh.simplices import COORDINATE_ROUNDING, edge_vectors, format_point
from rtpost._runtime.errors import InputError

_CELLS_AT_ONCE = 4096  # limits the memory for sampling Jacobians
_MIN_VOLUME_RATIO = 1e-10  # det J of a valid cell, relative to that of the straight cell
_FOLDED_BACK = 1.9  # the length of the sum of two facets' unit conormals, which is 2 at a crack


def interpolate_cell_maps(reference: np.ndarray, nodes: np.ndarray, degree: int) -> CellPolynomial:
    """The maps of `degree` that take `reference` points to `nodes` (cells, points, dim).

    The points are another program's nodes. They start with the vertices, and determine a polynomial
    of that degree or a lower one.
    """
    dim = reference.shape[1]
    ours = lagrange_element(dim, degree).points
    elements = (lagrange_element(dim, lower) for lower in range(1, degree + 1))
    theirs = next(element for element in elements if element.dim == len(reference))
    at_ours, at_theirs = (theirs.tabulate(0, points)[0, :, :, 0] for points in (ours, reference))
    # Interpolating differences keeps the digits of cells that are far from the origin.
    values = nodes[:, :1] + at_ours @ np.linalg.inv(at_theirs) @ (nodes - nodes[:, :1])
    values[:, : dim + 1] = nodes[:, : dim + 1]
    return CellPolynomial(degree, values)


def curved_facets(geometry: CellPolynomial) -> np.ndarray:
    """Which facets (cells, dim + 1) leave the plane of their vertices by more than rounding."""
    return facet_bulges(geometry) > 2 * COORDINATE_ROUNDING * np.abs(geometry.values).max(initial=0)


def facet_bulges(geometry: CellPolynomial) -> np.ndarray:
    """How far each facet (cells, dim + 1) leaves the plane of its vertices."""
    dim = geometry.values.shape[2]
    normals = simplices.inward_normals(geometry.values[:, : dim + 1]).swapaxes(1, 2)
    on_facet = facet_incidence(lagrange_element(dim, geometry.degree).points)
    return (np.abs(geometry.bulges() @ normals) * on_facet).max(axis=1)


def straightening_distortion(
    vertices: np.ndarray, degree: int, bulge: float, extent: float
) -> dict[str, CellPolynomial]:
    """The layout's fields that allow for taking cells of `degree` as straight.

    `bulge` is the largest on the boundary and the interfaces. Far from the origin, rounding alone
    can leave one that matters beside the domain's `extent`. Otherwise no field is needed.
    """
    if bulge <= 2 * COORDINATE_ROUNDING * extent:
        return {}
    # Markov's inequality, with room for the polynomial between its nodes.
    slopes = 4 * degree**2 * bulge / simplices.heights(vertices).min(1)
    return add_distortion({}, slopes)


def has_curved_rims(geometry: CellPolynomial, cells: np.ndarray, labels: np.ndarray) -> bool:
    """Whether flat boundary facets meet in a curved edge, as at a round port or crack.

    Only edges count at which the facets' `labels` change, or the boundary folds back on itself.
    `cells` holds the vertices of a whole 3D mesh.
    """
    on_facet = facet_incidence(lagrange_element(3, geometry.degree).points)
    offsets = geometry.bulges()
    sides = []
    for facet, apex in permutations(range(4), 2):
        rows, ends = np.flatnonzero(labels[:, facet] != INTERIOR), [*{0, 1, 2, 3} - {facet, apex}]
        along, across = edge_vectors(geometry.values[rows][:, [*ends, apex]]).swapaxes(0, 1)
        inward = np.cross(np.cross(along, across), along)
        inward /= np.linalg.norm(inward, axis=1, keepdims=True)
        nodes = offsets[rows][:, on_facet[:, facet] & on_facet[:, apex]]
        bulge = abs(np.vecdot(nodes, inward[:, None])).max(axis=1)
        sides.append((np.sort(cells[rows][:, ends]), labels[rows, facet], inward, bulge))
    pairs, side_labels, inward, bulge = map(np.concatenate, zip(*sides, strict=True))
    _, first, edges = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    folds = np.zeros((len(first), 3))
    np.add.at(folds, edges, inward)
    folded = np.linalg.norm(folds, axis=1) > _FOLDED_BACK
    rims = (side_labels != side_labels[first][edges]) | folded[edges]
    return bool((bulge[rims] > 2 * COORDINATE_ROUNDING * np.abs(geometry.values).max()).any())


def check_not_inverted(geometry: CellPolynomial) -> None:
    """Raise `InputError` if det J, sampled on a fine lattice, vanishes or changes sign."""
    dim = geometry.values.shape[2]
    samples = lattice(dim, 2 * geometry.degree + 2)
    vertices = geometry.values[:, : dim + 1]
    for start in range(0, len(vertices), _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        straight = np.linalg.det(edge_vectors(vertices[cells]))
        ratios = np.linalg.det(geometry.derivative(samples, cells)) / straight[:, None]
        inverted = ~(ratios > _MIN_VOLUME_RATIO).all(axis=1)
        if inverted.any():
            raise InputError(
                f"the curved cell at {format_point(vertices[cells][inverted][0].mean(axis=0))} is "
                "inverted. Use smaller cells there, or gmsh's option Mesh.HighOrderOptimize"
            )


def curved_mesh_note(degree: int) -> str:
    """The note that says which domain a mesh with curved cells stands for."""
    return (
        f"The results refer to the domain that the mesh's curved cells of degree {degree} cover. "
        "Refinement keeps that domain, and comes no closer to the geometry it was made from."
    )
