"""From the elements that a file lists to a checked mesh with labels."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rtpost._errors import InputError
from rtpost._limits import check_cell_count
from rtpost._listings.conformity import (
    coincident_facets,
    count_parts,
    doubled_side_nodes,
    paired_facets,
    separated,
)
from rtpost._listings.labels import labelled, partly_inside_notes
from rtpost._listings.listing import Block, ElementMesh, as_simplices
from rtpost._mesh.carriers import Carriers
from rtpost._mesh.curved import (
    check_not_inverted,
    curved_facets,
    curved_note,
    facet_bulges,
    has_curved_seams,
    interpolant,
    straightening,
)
from rtpost._mesh.displacement import distorted
from rtpost._mesh.doubled import Doubled
from rtpost._mesh.layout import CARRIERS, GEOMETRY, Layout, MeshArrays
from rtpost._mesh.names import INTERIOR
from rtpost._mesh.polynomials import CellPolynomial
from rtpost._mesh.seams import UNUSED_LINKS
from rtpost._mesh.simplices import (
    check_finite,
    check_not_degenerate,
    check_planar,
    facet_vertices,
    heights,
    number_rows,
    place,
)


def assemble(mesh: ElementMesh, scale: float) -> MeshArrays:
    """The mesh of the elements of the highest dimension, with coordinates times `scale`."""
    points, cell_blocks = _cell_blocks(mesh, scale)
    dim = points.shape[1]
    facet_blocks = [block for block in mesh.blocks if block.dim == dim - 1 and block.groups]
    names = [
        {n: text for (d, n), text in mesh.names.items() if d == of and text} for of in range(4)
    ]

    # Version 2 of the .msh format lists an element once for each of its groups.
    listed = np.concatenate([block.nodes[:, : dim + 1] for block in cell_blocks])
    cell_numbers = number_rows(listed)
    kept = np.unique(cell_numbers, return_index=True)[1]
    cells = listed[kept]
    vertices = points[cells]
    check_not_degenerate(vertices)
    cell_labels, regions = labelled(len(cells), _members(cell_blocks, cell_numbers), names[dim])

    of_cells = cells[:, facet_vertices(dim)].reshape(-1, dim)
    numbers = number_rows(np.concatenate([of_cells, *(b.nodes[:, :dim] for b in facet_blocks)]))
    facets = numbers[: cells.size].reshape(cells.shape)
    pairs = paired_facets(points, cells, facets)
    sharing = np.bincount(facets.ravel(), minlength=numbers.max() + 1)
    members = _members(facet_blocks, numbers[cells.size :])
    outer = {number: items[sharing[items] == 1] for number, items in members.items()}
    labels, boundaries = labelled(len(sharing), outer, names[dim - 1])
    labels[sharing == 2] = INTERIOR

    inside = (number for number, items in members.items() if (sharing[items] == 2).any())
    notes = mesh.notes + partly_inside_notes(boundaries, inside)
    notes += (UNUSED_LINKS,) if mesh.periodic else ()
    notes += _topology_notes(
        coincident_facets(vertices, sharing[facets] == 1), count_parts(cells, pairs)
    )
    fields = {}
    outline = sharing[facets] == 1
    outline.flat[pairs[:, np.not_equal(*cell_labels[pairs // (dim + 1)])]] = True
    geometry = _high_order_geometry(cell_blocks, points, kept)
    if geometry and (
        curved_facets(geometry)[outline].any()
        or (dim == 3 and has_curved_seams(geometry, cells, labels[facets]))
    ):
        check_not_inverted(geometry)
        fields[GEOMETRY] = geometry
        notes += (curved_note(geometry.degree),)
    elif geometry:
        bulge, extent = facet_bulges(geometry)[outline].max(), np.ptp(vertices, axis=(0, 1)).max()
        fields = straightening(vertices, geometry.degree, bulge, extent)
    if mesh.carriers and (carriers := Carriers.listed(cells, mesh.carriers)).values.max() > 0:
        fields[CARRIERS] = carriers
    if mesh.gaps is not None:
        slopes = (scale * mesh.gaps[cells] / heights(vertices)).sum(1)
        fields = distorted(fields, slopes)
    alterations = mesh.alterations + doubled_side_nodes(cell_blocks, points)
    layout = Layout(cell_labels, labels[facets], regions, boundaries, fields, notes, alterations)
    originals, cells = separated(cells, pairs)
    return MeshArrays(Doubled.of(mesh.points[originals, :dim]) * scale, cells, layout)


def _cell_blocks(mesh: ElementMesh, scale: float) -> tuple[np.ndarray, list[Block]]:
    """The points, in as many dimensions as the cells have, and the cells as simplices."""
    dim = mesh.dim
    if dim < 2:
        raise InputError(
            "it has no triangles or tetrahedra. If there are physical groups, gmsh saves only "
            "their elements, so add a Physical Surface or Physical Volume"
        )
    blocks = [block for block in mesh.blocks if block.dim == dim and len(block.nodes)]
    check_cell_count(sum(len(block.nodes) for block in blocks))
    used = np.concatenate([block.nodes.ravel() for block in blocks])
    if used.min() < 0 or used.max() >= len(mesh.points):
        raise InputError("it is corrupt: some cells refer to nodes that it does not have")
    coordinates = mesh.points[np.bincount(used, minlength=len(mesh.points)) > 0]
    check_finite(coordinates)
    if dim == 2:
        check_planar(coordinates.min(axis=0), coordinates.max(axis=0))
    points = scale * mesh.points[:, :dim]
    for index, block in enumerate(blocks):
        blocks[index], points = as_simplices(block, points)
    return points, blocks


def _members(blocks: Sequence[Block], numbers: np.ndarray) -> dict[int, np.ndarray]:
    """For each group, its share of `numbers`, which has an entry for each element of the blocks."""
    pieces = defaultdict(list)
    end = 0
    for block in blocks:
        start, end = end, end + len(block.nodes)
        for group in block.groups:
            pieces[group].append(numbers[start:end])
    return {group: np.concatenate(items) for group, items in pieces.items()}


def _high_order_geometry(
    blocks: Sequence[Block], points: np.ndarray, kept: np.ndarray
) -> CellPolynomial | None:
    """The map of the `kept` cells, or None if they have only their vertices."""
    degree = max(block.degree for block in blocks)
    if degree == 1:
        return None
    maps = [interpolant(block.reference, points[block.nodes], degree).values for block in blocks]
    return CellPolynomial(degree, np.concatenate(maps)[kept])


def _topology_notes(coincident: np.ndarray, parts: int) -> tuple[str, ...]:
    notes = []
    if len(coincident):
        notes.append(
            f"Boundary facets lie on top of each other, as at {place(coincident[0])}, and are "
            "taken as a slit. If the two sides should be joined, merge their nodes."
        )
    if parts > 1:
        notes.append(f"The mesh has {parts} separate parts; their eigenvalues are listed together.")
    return tuple(notes)
