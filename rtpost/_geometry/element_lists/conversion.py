"""From an `ElementMesh` to checked `MeshArrays`, with labels for regions and boundaries.

The rules are those of docs/mesh-files.md#what-is-accepted.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from rtpost._geometry.element_lists import conformity
from rtpost._geometry.element_lists.element_mesh import Block, ElementMesh
from rtpost._mesh import simplices
from rtpost._mesh.curved import cell_maps
from rtpost._mesh.distortion import add_distortion
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import (
    CAD_ENTITIES,
    GEOMETRY,
    INTERIOR,
    CadEntities,
    Group,
    Layout,
    MeshArrays,
)
from rtpost._mesh.periodic import UNUSED_LINKS_NOTE
from rtpost._mesh.reference_cell import CellPolynomial
from rtpost._runtime.errors import InputError
from rtpost._runtime.limits import check_cell_count


def to_mesh_arrays(mesh: ElementMesh, scale: float) -> MeshArrays:
    """The whole mesh of the elements of the highest dimension, with coordinates times `scale`.

    The groups of those elements become regions, and the groups of one dimension less become
    boundaries.
    """
    points, cell_blocks = _cell_blocks(mesh, scale)
    dim = points.shape[1]
    facet_blocks = [block for block in mesh.blocks if block.dim == dim - 1 and block.groups]
    names = [{n: s for (d, n), s in mesh.names.items() if d == of and s} for of in range(4)]

    # Version 2 of the .msh format lists an element once for each of its groups.
    listed = np.concatenate([block.nodes[:, : dim + 1] for block in cell_blocks])
    cell_numbers = simplices.number_vertex_sets(listed)
    kept = np.unique(cell_numbers, return_index=True)[1]
    cells = listed[kept]
    vertices = points[cells]
    simplices.check_not_degenerate(vertices)
    cell_members = _group_members(cell_blocks, cell_numbers)
    cell_labels, regions = _labels_and_groups(len(cells), cell_members, names[dim])

    # The cells' facets and the listed ones are numbered together, which matches them.
    of_cells = cells[:, simplices.facet_vertices(dim)].reshape(-1, dim)
    tagged = [block.nodes[:, :dim] for block in facet_blocks]
    numbers = simplices.number_vertex_sets(np.concatenate([of_cells, *tagged]))
    facets = numbers[: cells.size].reshape(cells.shape)
    pairs = conformity.paired_facets(points, cells, facets)
    sharing = np.bincount(facets.ravel(), minlength=numbers.max() + 1)  # cells at each facet
    members = _group_members(facet_blocks, numbers[cells.size :])
    outer = {number: items[sharing[items] == 1] for number, items in members.items()}
    labels, boundaries = _labels_and_groups(len(sharing), outer, names[dim - 1])
    labels[sharing == 2] = INTERIOR

    inside = (number for number, items in members.items() if (sharing[items] == 2).any())
    notes = mesh.notes + partly_inside_notes(boundaries, inside)
    notes += (UNUSED_LINKS_NOTE,) if mesh.periodic else ()
    outline = sharing[facets] == 1
    coincident = conformity.coincident_facets(vertices, outline)
    notes += _topology_notes(coincident, conformity.count_parts(cells, pairs))

    # High-order cells stay curved only if they bend the boundary or an interface between regions.
    fields = {}
    outline.flat[pairs[:, np.not_equal(*cell_labels[pairs // (dim + 1)])]] = True
    geometry = _high_order_geometry(cell_blocks, points, kept)
    if geometry and (
        cell_maps.curved_facets(geometry)[outline].any()
        or (dim == 3 and cell_maps.has_curved_rims(geometry, cells, labels[facets]))
    ):
        cell_maps.check_not_inverted(geometry)
        fields[GEOMETRY] = geometry
        notes += (cell_maps.curved_mesh_note(geometry.degree),)
    elif geometry:
        bulge = cell_maps.facet_bulges(geometry)[outline].max()
        extent = np.ptp(vertices, axis=(0, 1)).max()
        fields = cell_maps.straightening_distortion(vertices, geometry.degree, bulge, extent)
    if mesh.cad_entities:
        entities = CadEntities.from_elements(cells, mesh.cad_entities)
        if entities.values.max() > 0:
            fields[CAD_ENTITIES] = entities
    if mesh.gaps is not None:
        slopes = (scale * mesh.gaps[cells] / simplices.heights(vertices)).sum(1)
        fields = add_distortion(fields, slopes)
    alterations = mesh.alterations + conformity.doubled_node_notes(cell_blocks, points)
    layout = Layout(cell_labels, labels[facets], regions, boundaries, fields, notes, alterations)
    originals, cells = conformity.split_touching_vertices(cells, pairs)
    return MeshArrays(DoubleDouble.of(mesh.points[originals, :dim]) * scale, cells, layout)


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
    simplices.check_finite(coordinates)
    if dim == 2:
        simplices.check_planar(coordinates.min(axis=0), coordinates.max(axis=0))
    points = scale * mesh.points[:, :dim]
    for index, block in enumerate(blocks):
        blocks[index], points = block.as_simplices(points)
    return points, blocks


def _group_members(blocks: Sequence[Block], numbers: np.ndarray) -> dict[int, np.ndarray]:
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
    maps = [cell_maps.interpolate_cell_maps(b.reference, points[b.nodes], degree) for b in blocks]
    return CellPolynomial(degree, np.concatenate([one.values for one in maps])[kept])


def _topology_notes(coincident: np.ndarray, parts: int) -> tuple[str, ...]:
    """Notes on a slit, given the centres of `coincident` facets, and on separate `parts`."""
    notes = []
    if len(coincident):
        where = simplices.format_point(coincident[0])
        notes.append(
            f"Boundary facets lie on top of each other, as at {where}, "
            "and are taken as a slit. If the two sides should be joined, merge their nodes."
        )
    if parts > 1:
        notes.append(f"The mesh has {parts} separate parts; their eigenvalues are listed together.")
    return tuple(notes)


def _labels_and_groups(
    count: int, members: Mapping[int, np.ndarray], names: Mapping[int, str]
) -> tuple[np.ndarray, tuple[Group, ...]]:
    """A label for each of `count` items, and the groups, whose `members` are given by number.

    Two items share a label if they are in the same groups. Items in no group share a label that no
    group has.
    """
    labels = np.zeros(count, np.int64)
    unused = 1
    for items in members.values():
        earlier, split = np.unique(labels[items], return_inverse=True)
        labels[items] = unused + split
        unused += len(earlier)
    labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    groups = tuple(
        Group(number, names.get(number), tuple(np.unique(labels[members[number]]).tolist()))
        for number in sorted(members)
    )
    return labels, groups


def partly_inside_notes(groups: Iterable[Group], inside: Iterable[int]) -> tuple[str, ...]:
    """A note on each boundary among the `groups` that also has interior facets.

    `inside` holds the numbers of the groups with such facets.
    """
    numbers = set(inside)
    return tuple(
        f"The group {str(group)!r} lies partly inside the domain. "
        "Boundary conditions apply only to its part on the boundary."
        for group in groups
        if group.labels and group.number in numbers
    )
