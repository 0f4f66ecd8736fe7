"""Domains from a user's own DOLFINx mesh (docs/meshes.md#your-own-dolfinx-mesh).

The mesh stays distributed as it is, so every function here is collective.
"""

from collections.abc import Mapping

import basix
import dolfinx
import numpy as np

from rtpost._geometry.element_lists.conversion import partly_inside_notes
from rtpost._mesh.curved.cell_maps import (
    check_not_inverted,
    curved_facets,
    curved_mesh_note,
    facet_bulges,
    interpolate_cell_maps,
    node_bulges,
    straightening_distortion,
)
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.domain import Domain, sum_by_entity
from rtpost._mesh.layout import GEOMETRY, INTERIOR, Group, Layout
from rtpost._mesh.reference_cell import CellPolynomial, facet_order, simplex
from rtpost._mesh.refinement.bisection import as_refinable
from rtpost._mesh.simplices import check_not_degenerate, check_planar, edge_vectors
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import (
    global_any,
    global_bounding_box,
    global_max,
    persistent_comm,
    shared_errors,
)

_UNTAGGED = 0  # the label of cells and facets that have no tag


def from_dolfinx_mesh(
    mesh: dolfinx.mesh.Mesh,
    cell_tags: dolfinx.mesh.MeshTags | None,
    facet_tags: dolfinx.mesh.MeshTags | None,
    physical_groups: Mapping[str, tuple[int, int]],
) -> Domain:
    """The domain on `mesh`, whose tags become regions and boundaries.

    `physical_groups` maps names to a dimension and a tag. A mesh in single precision, or a plane
    one in space, is copied.
    """
    _check_cell_type(mesh)
    topology, dim = mesh.topology, mesh.topology.dim
    owned = topology.index_map(dim).size_local
    fields = _geometry_fields(mesh, owned)
    names = {(of_dim, number): name for name, (of_dim, number) in physical_groups.items()}

    cell_labels, numbers = _entity_labels(mesh, dim, cell_tags)
    regions = tuple(
        Group(number, names.get((dim, number)), (label,)) for label, number in numbers.items()
    )

    topology.create_connectivity(dim, dim - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[:owned]
    facets = facets[:, facet_order(dim)]
    interior = sum_by_entity(mesh, dim - 1, facets.ravel(), 1)[facets] > 1
    facet_labels, numbers = _entity_labels(mesh, dim - 1, facet_tags)
    facet_labels = facet_labels[facets]
    if dim == 1 and facet_tags is None:  # its ends are named as those of `shapes.interval`
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], 0]
        facet_labels = np.where(x[:, ::-1] < x, 1, 2).astype(np.int32) * ~interior
        numbers, names = {1: 1, 2: 2}, names | {(0, 1): "left", (0, 2): "right"}
    outside, inside = (_global_unique(mesh, facet_labels[part]) for part in (~interior, interior))
    boundaries = tuple(
        Group(number, names.get((dim - 1, number)), (label,) if label in outside else ())
        for label, number in numbers.items()
    )
    facet_labels[interior] = INTERIOR
    numbers_inside = (numbers[label] for label in inside if label in numbers)
    notes = partly_inside_notes(boundaries, numbers_inside)

    if geometry := fields.get(GEOMETRY):
        notes += (curved_mesh_note(geometry.degree),)
    layout = Layout(cell_labels[:owned], facet_labels, regions, boundaries, fields, notes)
    domain = Domain(mesh, layout, refinable=False)
    usable = mesh.geometry.dim == dim and mesh.geometry.x.dtype == np.float64
    domain = domain if usable else as_refinable(domain)
    # Interpolating the maps of curved cells has rounded their nodes.
    return domain if geometry is None else with_rounded_nodes(domain)


def _check_cell_type(mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse all but intervals on the x-axis, triangles in a plane z = constant, and tetrahedra."""
    kinds = [kind.name for kind in mesh.topology.entity_types[-1]]
    if kinds == ["interval"]:
        _check_on_axis(mesh)
        return
    if kinds not in (["triangle"], ["tetrahedron"]):
        raise InputError(
            f"the mesh has {' and '.join(kinds)} cells; create it with triangles or tetrahedra"
        )
    if mesh.geometry.dim > mesh.topology.dim:
        check_planar(*global_bounding_box(persistent_comm(mesh.comm), mesh.geometry.x))


def _check_on_axis(mesh: dolfinx.mesh.Mesh) -> None:
    off_axis = mesh.geometry.x[:, 1:]
    if mesh.geometry.cmaps[0].degree > 1 or global_any(persistent_comm(mesh.comm), off_axis):
        raise InputError("a mesh of intervals must lie on the x-axis, and have cells of degree 1")


def _geometry_fields(mesh: dolfinx.mesh.Mesh, owned: int) -> dict[str, CellPolynomial]:
    """The layout's fields of the `owned` cells: their checked map, if any rank's is curved."""
    dim, cmap = mesh.topology.dim, mesh.geometry.cmaps[0]
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :dim].astype(float)
    with shared_errors(persistent_comm(mesh.comm)):
        check_not_degenerate(nodes[:, : dim + 1])
    if cmap.degree == 1:
        return {}
    variant = basix.LagrangeVariant(cmap.variant)
    element = basix.create_element(basix.ElementFamily.P, simplex(dim), cmap.degree, variant)
    geometry = interpolate_cell_maps(element.points, nodes, cmap.degree)
    # Forms are integrated on the user's mesh, so nodes that slid along a flat facet count too.
    width = np.abs(edge_vectors(nodes)).max(axis=(1, 2), keepdims=True)
    slid = (np.abs(node_bulges(geometry)) > 1e-10 * width).any()
    comm = persistent_comm(mesh.comm)
    if not global_any(comm, slid or curved_facets(geometry).any()):
        extent = float(np.ptp(global_bounding_box(comm, mesh.geometry.x), axis=0).max())
        bulge = global_max(comm, facet_bulges(geometry))
        return straightening_distortion(nodes[:, : dim + 1], cmap.degree, bulge, extent)
    with shared_errors(comm):
        check_not_inverted(geometry)
    return {GEOMETRY: geometry}


def _entity_labels(
    mesh: dolfinx.mesh.Mesh, dim: int, tags: dolfinx.mesh.MeshTags | None
) -> tuple[np.ndarray, dict[int, int]]:
    """The label of each local entity of dimension `dim`, and the tag that each label means."""
    if tags is not None and tags.dim != dim:
        raise InputError(f"the mesh's tags of dimension {tags.dim} should have dimension {dim}")
    entities, values = np.empty((2, 0), int) if tags is None else (tags.indices, tags.values)
    numbers = _global_unique(mesh, values)
    first = _UNTAGGED + 1
    # A shared entity may be tagged on some of its ranks only.
    given = first + np.searchsorted(numbers, np.asarray(values))
    sums = sum_by_entity(mesh, dim, entities, given)
    labels = sums // np.maximum(sum_by_entity(mesh, dim, entities, 1), 1)
    if clashing := _global_unique(mesh, np.asarray(values)[labels[entities] != given]):
        kind = "cells" if dim == mesh.topology.dim else "facets"
        raise InputError(
            f"some {kind} have the tag {clashing[-1]} and another one; give each a single tag"
        )
    return labels.astype(np.int32), dict(enumerate(numbers, first))


def _global_unique(mesh: dolfinx.mesh.Mesh, values: np.ndarray) -> list[int]:
    """The distinct `values` of all ranks, sorted."""
    of_ranks = persistent_comm(mesh.comm).allgather(np.unique(values))
    return np.unique(np.concatenate(of_ranks)).tolist()
