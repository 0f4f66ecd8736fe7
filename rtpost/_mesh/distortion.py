"""How far rounding has moved a mesh, or would move points in it, beside the size of its cells."""

from collections.abc import Mapping

import numpy as np

from rtpost._mesh.domain import (
    Domain,
    boundary_and_interface_facets,
    cell_axes,
    cell_vertices,
    corners,
    is_curved,
    largest_coordinate,
    owned_cells,
    sum_by_entity,
    with_fields,
)
from rtpost._mesh.layout import DISTORTION, FILM_THICKNESS, MISFIT
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.reference_cell import CellPolynomial
from rtpost._mesh.primitives.simplices import facet_vertices

_EPS = np.finfo(float).eps
# Of a computed node, relative to the largest coordinate: eight times the most seen from gmsh.
_NODE_ROUNDING = {1: 4 * _EPS, 2: 4 * _EPS, 3: 32 * _EPS}


def barycentric_rounding(domain: Domain, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
    """By how much rounding a point's coordinates may change its barycentric ones, in each cell."""
    magnitudes = abs(np.ascontiguousarray(corners(domain, cells).transpose(1, 2, 0))).max(0)
    return _EPS * (abs(_slopes(domain, cells)) * magnitudes).sum(1).max(0)


def coordinate_height_ratios(domain: Domain) -> np.ndarray:
    """Each cell's largest coordinate over its least height."""
    return abs(corners(domain)).max((1, 2)) * np.linalg.norm(_slopes(domain), axis=1).max(0)


def with_rounded_nodes(domain: Domain) -> Domain:
    """The domain, marked as one whose nodes lie only near its sides and interfaces. Collective.

    Moving those nodes back is a map that is linear on each cell. The field `DISTORTION` bounds
    its gradient, and so holds for the cells' children too.
    """
    dim, mesh, vertices = domain.dim, domain._base, cell_vertices(domain)
    cells, sides = np.nonzero(boundary_and_interface_facets(domain))
    ends, x = (cells[:, None], facet_vertices(dim)[sides]), corners(domain)
    level = (np.ptp(x[ends], axis=1) == 0) & (not is_curved(domain))

    def on(chosen: np.ndarray) -> np.ndarray:
        return sum_by_entity(mesh, 0, vertices[ends][chosen], 1)[vertices] > 0

    # A facet that is normal to an axis can have moved only with that one coordinate.
    reach = abs(x) * np.stack([on(normal) for normal in level.T], axis=-1)
    reach[on(~level.any(1))] = largest_coordinate(domain)
    slopes = np.linalg.norm(_slopes(domain), axis=1).T
    distortion = _NODE_ROUNDING[dim] * (reach.max(2) * slopes).sum(1)
    return with_fields(domain, add_distortion(domain._layout.fields, distortion))


def add_distortion(
    fields: Mapping[str, CellPolynomial], slopes: np.ndarray
) -> dict[str, CellPolynomial]:
    """The `fields`, with a `DISTORTION` that is larger by these `slopes` of the cells."""
    before = fields[DISTORTION].values if DISTORTION in fields else 0
    return {**fields, DISTORTION: CellPolynomial(0, before + slopes[:, None, None])}


def distortions(domain: Domain, cells: slice | np.ndarray) -> np.ndarray | float:
    """A bound on ‖DΦ − I‖ in each cell, for a map Φ from the mesh onto the user's domain."""
    fields = domain._layout.fields
    return sum(fields[key].values[cells, 0, 0] for key in (DISTORTION, MISFIT) if key in fields)


def misfits(domain: Domain) -> np.ndarray:
    """The part of the `distortions` that a closer fit of curved cells would remove."""
    field = domain._layout.fields.get(MISFIT)
    return np.zeros(owned_cells(domain)) if field is None else field.values[:, 0, 0]


def film_volume_fractions(domain: Domain, cells: slice | np.ndarray) -> np.ndarray:
    """The share of each cell that a film between two joined sides may take; see `FILM_THICKNESS`."""
    thickness = domain._layout.fields[FILM_THICKNESS].values[cells].max((1, 2))
    return domain.dim * thickness * np.linalg.norm(_slopes(domain, cells), axis=1).max(0)


def _slopes(domain: Domain, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
    """The gradients (dim + 1, dim, cells) of the straight cells' barycentric coordinates."""
    axes = np.ascontiguousarray(cell_axes(domain, cells).T)
    cofactors = tensors.adjugate(axes)
    inverse = cofactors / tensors.determinant(axes, cofactors)
    return np.concatenate([-inverse.sum(0, keepdims=True), inverse])
