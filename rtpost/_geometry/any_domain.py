"""`as_domain`, which turns whatever a user gives to `Problem` as its domain into a `Domain`.

Shapes and files are passed on. A user's own DOLFINx mesh is converted here
(docs/meshes.md#your-own-dolfinx-mesh). It stays distributed as it is, so every function is
collective.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import basix
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from rtpost._geometry.element_lists.conversion import partly_inside_notes
from rtpost._geometry.shapes.builtin import SHAPES, with_size_keyword
from rtpost._geometry.shapes.polygons import polygon
from rtpost._mesh.curved import cell_maps
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.domain import Domain, sum_by_entity, with_current_nodes
from rtpost._mesh.layout import GEOMETRY, INTERIOR, Group, Layout
from rtpost._mesh.reference_cell import CellPolynomial, facet_order, simplex
from rtpost._mesh.refinement.bisection import as_refinable
from rtpost._mesh.simplices import check_not_degenerate, check_planar, edge_vectors
from rtpost._runtime import parallel
from rtpost._runtime.errors import InputError, unknown_name
from rtpost._runtime.loading import LazyModule, shapely

if TYPE_CHECKING:
    from rtpost._geometry.readers import formats
else:
    formats = LazyModule("rtpost._geometry.readers.formats")

_UNTAGGED = 0  # the label of cells and facets that have no tag

type _PhysicalGroups = Mapping[str, tuple[int, int]]  # from names to a dimension and a tag


def as_domain(source: object) -> Domain:
    """The domain for a shape's name, a path, a shapely polygon, a DOLFINx mesh or `MeshData`."""
    if isinstance(source, Domain):
        return with_current_nodes(source)
    if isinstance(source, Mesh):
        return _from_dolfinx_mesh(source, None, None, {})
    if isinstance(source, dolfinx.io.gmsh.MeshData):
        tags = source.cell_tags, source.facet_tags
        return _from_dolfinx_mesh(source.mesh, *tags, source.physical_groups)
    if isinstance(source, str):
        name = source.strip().casefold().replace("_", "-")
        if name in SHAPES:
            return SHAPES[name](**with_size_keyword(SHAPES[name], {}))
        if not Path(source).suffix and os.sep not in source:
            raise unknown_name("shape", source, SHAPES)
    if isinstance(source, str | os.PathLike):
        return formats.read(source)
    if isinstance(source, shapely.Geometry):
        return polygon(source)
    raise InputError(
        "the domain must be a shape from rtpost.shapes or its name, a mesh file's path, "
        f"a shapely polygon, a DOLFINx mesh or DOLFINx's MeshData, not {type(source).__name__}"
    )


def _from_dolfinx_mesh(
    mesh: Mesh, cell_tags: MeshTags | None, facet_tags: MeshTags | None, groups: _PhysicalGroups
) -> Domain:
    """The domain on `mesh`, whose tags become regions and boundaries.

    A mesh in single precision, or a plane one in space, is copied.
    """
    _check_cell_type(mesh)
    topology, dim = mesh.topology, mesh.topology.dim
    owned = topology.index_map(dim).size_local
    fields = _geometry_fields(mesh, owned)
    names = {(of_dim, number): name for name, (of_dim, number) in groups.items()}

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
        notes += (cell_maps.curved_mesh_note(geometry.degree),)
    layout = Layout(cell_labels[:owned], facet_labels, regions, boundaries, fields, notes)
    domain = Domain(mesh, layout, refinable=False)
    usable = mesh.geometry.dim == dim and mesh.geometry.x.dtype == np.float64
    domain = domain if usable else as_refinable(domain)
    # Interpolating the maps of curved cells has rounded their nodes.
    return domain if geometry is None else with_rounded_nodes(domain)


def _check_cell_type(mesh: Mesh) -> None:
    """Refuse all but intervals on the x-axis, triangles in a plane z = constant, and tetrahedra."""
    kinds = [kind.name for kind in mesh.topology.entity_types[-1]]
    if kinds == ["interval"]:
        _check_on_axis(mesh)
    elif kinds not in (["triangle"], ["tetrahedron"]):
        raise InputError(
            f"the mesh has {' and '.join(kinds)} cells; create it with triangles or tetrahedra"
        )
    elif mesh.geometry.dim > mesh.topology.dim:
        comm = parallel.persistent_comm(mesh.comm)
        check_planar(*parallel.global_bounding_box(comm, mesh.geometry.x))


def _check_on_axis(mesh: Mesh) -> None:
    """Refuse a mesh of intervals that is curved, or leaves the x-axis."""
    comm = parallel.persistent_comm(mesh.comm)
    if mesh.geometry.cmaps[0].degree > 1 or parallel.global_any(comm, mesh.geometry.x[:, 1:]):
        raise InputError("a mesh of intervals must lie on the x-axis, and have cells of degree 1")


def _geometry_fields(mesh: Mesh, owned: int) -> dict[str, CellPolynomial]:
    """The layout's fields of the `owned` cells: their checked map, if any rank's is curved."""
    dim, cmap = mesh.topology.dim, mesh.geometry.cmaps[0]
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :dim].astype(float)
    comm = parallel.persistent_comm(mesh.comm)
    with parallel.shared_errors(comm):
        check_not_degenerate(nodes[:, : dim + 1])
    if cmap.degree == 1:
        return {}
    variant = basix.LagrangeVariant(cmap.variant)
    element = basix.create_element(basix.ElementFamily.P, simplex(dim), cmap.degree, variant)
    geometry = cell_maps.interpolate_cell_maps(element.points, nodes, cmap.degree)
    # Forms are integrated on the user's mesh, so nodes that slid along a flat facet count too.
    width = np.abs(edge_vectors(nodes)).max(axis=(1, 2), keepdims=True)
    slid = (np.abs(geometry.bulges()) > 1e-10 * width).any()
    if not parallel.global_any(comm, slid or cell_maps.curved_facets(geometry).any()):
        extent = float(np.ptp(parallel.global_bounding_box(comm, mesh.geometry.x), axis=0).max())
        bulge = parallel.global_max(comm, cell_maps.facet_bulges(geometry))
        return cell_maps.straightening_distortion(nodes[:, : dim + 1], cmap.degree, bulge, extent)
    with parallel.shared_errors(comm):
        cell_maps.check_not_inverted(geometry)
    return {GEOMETRY: geometry}


def _entity_labels(
    mesh: Mesh, dim: int, tags: MeshTags | None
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


def _global_unique(mesh: Mesh, values: np.ndarray) -> list[int]:
    """The distinct `values` of all ranks, sorted."""
    of_ranks = parallel.persistent_comm(mesh.comm).allgather(np.unique(values))
    return np.unique(np.concatenate(of_ranks)).tolist()
