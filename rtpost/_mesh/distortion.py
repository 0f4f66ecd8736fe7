"""Bounds on how far a mesh is from the domain that the user gave, and on the rounding of points.

Let Φ map the meshed domain onto the given one. The *distortion* of a cell is a bound on ‖DΦ − I‖ in
it. Rounded nodes contribute the field `DISTORTION`, and curved cells the field `MISFIT`. Both widen
the bounds on eigenvalues; see docs/geometry.md#the-misfit and
docs/bounds.md#the-allowance-for-rounding.
"""

from collections.abc import Mapping

import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.domain import (
    Domain,
    boundary_and_interface_facets,
    cell_axes,
    cell_vertices,
    corners,
    is_curved,
    largest_coordinate,
    num_owned_cells,
    sum_by_entity,
    with_fields,
)
from rtpost._mesh.layout import DISTORTION, FILM_THICKNESS, MISFIT
from rtpost._mesh.reference_cell import CellPolynomial
from rtpost._mesh.simplices import facet_vertices

_EPS = np.finfo(float).eps
# The error of a computed node relative to the largest coordinate, by dimension. It is eight times
# the most that was seen from gmsh.
_NODE_ROUNDING = {1: 4 * _EPS, 2: 4 * _EPS, 3: 32 * _EPS}


def distortions(domain: Domain, cells: slice | np.ndarray) -> np.ndarray | float:
    """A bound on ‖DΦ − I‖ in each cell, for a map Φ from the mesh onto the user's domain."""
    fields = domain._layout.fields
    return sum(fields[key].values[cells, 0, 0] for key in (DISTORTION, MISFIT) if key in fields)


def misfits(domain: Domain) -> np.ndarray:
    """Each cell's misfit: the part of its distortion that a closer fit of curved cells removes."""
    field = domain._layout.fields.get(MISFIT)
    return np.zeros(num_owned_cells(domain)) if field is None else field.values[:, 0, 0]


def add_distortion(
    fields: Mapping[str, CellPolynomial], slopes: np.ndarray
) -> dict[str, CellPolynomial]:
    """The `fields`, with each cell's entry of `slopes` added to its `DISTORTION`."""
    before = fields[DISTORTION].values if DISTORTION in fields else 0
    return {**fields, DISTORTION: CellPolynomial(0, before + slopes[:, None, None])}


def with_rounded_nodes(domain: Domain) -> Domain:
    """The domain, with the distortion due to nodes that were rounded off its sides. Collective.

    Moving those nodes back onto the sides and interfaces is a map that is linear on each cell. The
    field `DISTORTION` bounds the gradient of that displacement, and so holds for the cells'
    children too.
    """
    dim, mesh, vertices = domain.dim, domain._base, cell_vertices(domain)
    cells, sides = np.nonzero(boundary_and_interface_facets(domain))
    ends, x = (cells[:, None], facet_vertices(dim)[sides]), corners(domain)
    normal_to_axis = (np.ptp(x[ends], axis=1) == 0) & (not is_curved(domain))

    def vertices_on(facets: np.ndarray) -> np.ndarray:
        return sum_by_entity(mesh, 0, vertices[ends][facets], 1)[vertices] > 0

    # A facet that is normal to an axis can have moved only with that one coordinate.
    magnitudes = abs(x) * np.stack([vertices_on(normal) for normal in normal_to_axis.T], axis=-1)
    magnitudes[vertices_on(~normal_to_axis.any(1))] = largest_coordinate(domain)
    slopes = _inverse_heights(domain).T
    distortion = _NODE_ROUNDING[dim] * (magnitudes.max(2) * slopes).sum(1)
    return with_fields(domain, add_distortion(domain._layout.fields, distortion))


def film_volume_fractions(domain: Domain, cells: slice | np.ndarray) -> np.ndarray:
    """A bound on the fraction of each cell that a film between two merged sides takes.

    See docs/meshes.md#sides-that-nearly-touch.
    """
    thickness = domain._layout.fields[FILM_THICKNESS].values[cells].max((1, 2))
    return domain.dim * thickness * _inverse_heights(domain, cells).max(0)


def barycentric_rounding(domain: Domain, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
    """In each cell, how far rounding a point can change its barycentric coordinates."""
    magnitudes = abs(np.ascontiguousarray(corners(domain, cells).transpose(1, 2, 0))).max(0)
    return _EPS * (abs(_barycentric_gradients(domain, cells)) * magnitudes).sum(1).max(0)


def coordinate_height_ratios(domain: Domain) -> np.ndarray:
    """Each cell's largest coordinate over its least height."""
    return abs(corners(domain)).max((1, 2)) * _inverse_heights(domain).max(0)


def _inverse_heights(domain: Domain, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
    """The reciprocals (dim + 1, cells) of each vertex's distance from the facet opposite."""
    return np.linalg.norm(_barycentric_gradients(domain, cells), axis=1)


def _barycentric_gradients(domain: Domain, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
    """The gradients (dim + 1, dim, cells) of the straight cells' barycentric coordinates."""
    axes = np.ascontiguousarray(cell_axes(domain, cells).T)
    cofactors = tensors.adjugate(axes)
    inverse = cofactors / tensors.determinant(axes, cofactors)
    return np.concatenate([-inverse.sum(0, keepdims=True), inverse])
