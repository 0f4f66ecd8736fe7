"""`Domain`, a distributed simplicial mesh with names, and the topology and geometry of its cells.

`Domain` is public, so what only the package needs of it is in the functions of this module. The
*straight mesh* has the domain's vertices, joined by flat cells. Curved cells are polynomials in its
layout. See docs/meshes.md#exact-geometry for the remainders of the nodes.

`distribute` makes a domain from each rank's plain arrays, and `to_arrays` takes one apart.
"""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from rtpost._mesh import reference_cell
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import (
    GEOMETRY,
    INTERIOR,
    RELATIVE_GEOMETRY,
    Layout,
    MeshArrays,
    rows_by_key,
)
from rtpost._mesh.reference_cell import CellPolynomial, barycentric, facet_order, simplex
from rtpost._mesh.simplices import check_not_degenerate, edge_vectors
from rtpost._runtime import parallel
from rtpost._runtime.errors import InputError

MIN_CELLS_PER_RANK = 16  # graph partitioners fail on fewer, and sharing them would gain nothing


class Domain:
    """A mesh of intervals, triangles or tetrahedra, with the names of its regions and boundaries.

    Domains come from `rtpost.shapes`, from `Problem.domain` and from `Result.domain`.
    """

    def __init__(
        self,
        base: dolfinx.mesh.Mesh,
        layout: Layout,
        remainders: np.ndarray | None = None,
        *,
        refinable: bool = True,
    ) -> None:
        # `base` is straight and unghosted, unless it is a user's mesh, which is not `refinable`.
        self._base = base
        self._comm = parallel.persistent_comm(base.comm)
        self._layout = layout
        # A node lies at its coordinates in `base` plus its remainder, so that rounding cannot take
        # it off a slanted side. None stands for zeros.
        self._remainders = remainders if remainders is not None and remainders.any() else None
        self._checksum = zlib.crc32(base.geometry.x)  # see `with_current_nodes`
        self._refinable = refinable
        self._plan: Any = None  # see `attach_plan`
        self._mesh: dolfinx.mesh.Mesh | None = None  # made on first use

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The DOLFINx mesh, with curved cells if the domain has them."""
        if self._mesh is None:
            # A user's mesh, which is not refinable, has its curved cells already.
            geometry = self._layout.fields.get(GEOMETRY) if self._refinable else None
            self._mesh = _curved_mesh(self._base, geometry) if geometry else self._base
        return self._mesh

    @property
    def comm(self) -> MPI.Comm:
        """The communicator over which the mesh is distributed."""
        return self._comm

    @property
    def dim(self) -> int:
        """The dimension: 1, 2 or 3."""
        return self._base.topology.dim

    @property
    def cells(self) -> int:
        """The number of cells on all ranks together."""
        return self._base.topology.index_map(self.dim).size_global

    @property
    def regions(self) -> tuple[str, ...]:
        """The regions' names; a region without one goes by its number."""
        return tuple(map(str, self._layout.regions))

    @property
    def boundaries(self) -> tuple[str, ...]:
        """The boundaries' names; a boundary without one goes by its number."""
        return tuple(dict.fromkeys(str(group) for group in self._layout.boundaries if group.labels))

    def __repr__(self) -> str:
        return f"<Domain: {self.cells} cells in {self.dim}D>"

    @cached_property
    def _curved_cells(self) -> np.ndarray:
        """Flags for the cells whose map is not affine."""
        maps = _cell_maps(self)
        return ~maps.is_affine if maps else np.zeros(num_owned_cells(self), bool)

    @cached_property
    def _corner_nodes(self) -> np.ndarray:
        """The geometry nodes (owned cells, dim + 1) at the vertices of the straight cells."""
        return self._base.geometry.dofmaps[0][: num_owned_cells(self), : self.dim + 1]


def layout_of(domain: Domain) -> Layout:
    """The labels, names and cellwise polynomials of the domain."""
    return domain._layout


def topology_of(domain: Domain) -> dolfinx.mesh.Topology:
    """The topology of `domain.mesh`, without making a curved mesh for it."""
    return domain._base.topology


def plan_of(domain: Domain) -> Any:
    """The plan of a shape or a polygon that still has its first mesh; or else None."""
    return domain._plan


def num_owned_cells(domain: Domain) -> int:
    """The number of cells that this rank owns."""
    return len(domain._layout.cell_labels)


def is_curved(domain: Domain) -> bool:
    """Whether the cells are mapped by polynomials of degree above one."""
    return GEOMETRY in domain._layout.fields


def curved_cells(domain: Domain) -> np.ndarray:
    """Flags for the cells that are curved. Most cells of a curved domain are often straight."""
    return domain._curved_cells


def region_numbers(domain: Domain) -> np.ndarray:
    """For each owned cell, the number of the least inclusive region that holds it, or else −1.

    Regions may overlap, and a picture can show only one on each cell.
    """
    layout = domain._layout
    regions = sorted(layout.regions, key=lambda region: -len(region.labels))
    numbers = {label: region.number for region in regions for label in region.labels}
    labels, rows = np.unique(layout.cell_labels, return_inverse=True)
    return np.array([numbers.get(label, -1) for label in labels.tolist()], np.int64)[rows]


def with_fields(domain: Domain, fields: Mapping[str, CellPolynomial]) -> Domain:
    """The domain on the same mesh with these `fields` too, but without its plan."""
    layout = replace(domain._layout, fields={**domain._layout.fields, **fields})
    return attach_plan(with_layout(domain, layout), None)


def with_layout(domain: Domain, layout: Layout) -> Domain:
    """The domain on the same mesh and with the same plan, but with another `layout`."""
    result = Domain(domain._base, layout, domain._remainders, refinable=domain._refinable)
    result._mesh = domain.mesh
    return attach_plan(result, domain._plan)


def with_cell_labels(domain: Domain, labels: np.ndarray, origins: list[int]) -> Domain:
    """The domain with new cell `labels`; label i is a part of the old label `origins[i]`."""
    parts = {origin: rows.tolist() for origin, rows in rows_by_key(np.array(origins))}
    regions = tuple(
        replace(group, labels=tuple(sorted(i for old in group.labels for i in parts.get(old, ()))))
        for group in domain._layout.regions
    )
    layout = replace(domain._layout, cell_labels=labels, regions=regions)
    return Domain(domain._base, layout, domain._remainders)


def attach_plan(domain: Domain, plan: Any) -> Domain:
    """Attach to a newly made `domain` the plan from which it was meshed, and return it.

    A plan describes a shape or a polygon, so that `rtpost._geometry` can mesh it again. Refined
    domains do not inherit it.
    """
    domain._plan = plan
    return domain


def with_current_nodes(domain: Domain) -> Domain:
    """The domain, made anew if the user has moved the nodes of its `mesh`. Collective.

    A curved domain cannot follow such a change, and raises `InputError`.
    """
    geometry, mesh = domain._layout.fields.get(GEOMETRY), domain._mesh
    moved = domain._checksum != zlib.crc32(domain._base.geometry.x)
    if geometry and domain._refinable and mesh:
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0], : domain.dim]
        moved |= bool(np.any(abs(nodes - geometry.values) > 1e-13 * abs(nodes).max(initial=0)))
    if not parallel.global_any(domain.comm, moved):
        return domain
    if geometry:
        raise InputError(
            "the nodes of this curved domain's mesh were moved, which the domain does not "
            "follow; give the mesh itself to a new Problem, or use scale"
        )
    with parallel.shared_errors(domain.comm):
        check_not_degenerate(corners(domain))
    return Domain(domain._base, domain._layout, refinable=domain._refinable)


def cell_entities(domain: Domain, dim: int) -> np.ndarray:
    """Local indices (owned cells, entities) of each cell's entities of dimension `dim`.

    Facet f is opposite vertex f. That reverses an interval's ends, so use `cell_vertices` for
    vertices.
    """
    topology = domain._base.topology
    topology.create_connectivity(domain.dim, dim)
    per_cell = len(basix.topology(simplex(domain.dim))[dim])
    entities = topology.connectivity(domain.dim, dim).array.reshape(-1, per_cell)
    return entities[: num_owned_cells(domain), facet_order(domain.dim)]


def cell_vertices(domain: Domain) -> np.ndarray:
    """Local indices (owned cells, dim + 1) of each cell's vertices, in the order of `corners`."""
    return cell_entities(domain, 0)[:, facet_order(domain.dim)]


def global_vertices(domain: Domain) -> np.ndarray:
    """Global indices (owned cells, dim + 1) of each cell's vertices."""
    local = cell_vertices(domain)
    return domain._base.topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape)


def sum_by_entity(
    mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray, terms: np.ndarray | int
) -> np.ndarray:
    """For each local entity of dimension `dim`, the sum of its integer `terms`. Collective.

    `entities` holds the local index to which each term belongs. The sums run over all ranks.
    """
    sums = dolfinx.la.vector(mesh.topology.index_map(dim))
    np.add.at(sums.array, entities, terms)
    sums.scatter_reverse(dolfinx.la.InsertMode.add)
    sums.scatter_forward()
    return sums.array.astype(np.int64)


def boundary_and_interface_facets(domain: Domain) -> np.ndarray:
    """Flags (cells, dim + 1) for facets on the boundary or between regions. Collective."""
    dim, layout = domain.dim, domain._layout
    facets = cell_entities(domain, dim - 1)
    labels = np.repeat(layout.cell_labels[:, None], dim + 1, 1)
    between = sum_by_entity(domain._base, dim - 1, facets, labels)[facets] != 2 * labels
    return between | (layout.facet_labels != INTERIOR)


def exact_nodes(domain: Domain, nodes: np.ndarray) -> DoubleDouble:
    """The double-double coordinates of some of the straight mesh's `nodes`."""
    rounded = domain._base.geometry.x.take(nodes, axis=0)[..., : domain.dim].astype(float)
    if domain._remainders is None:
        return DoubleDouble.of(rounded)
    return DoubleDouble(rounded, domain._remainders.take(nodes, axis=0))


def has_remainders(domain: Domain) -> bool:
    """Whether some node of `domain.mesh` differs from its exact position. Collective."""
    return parallel.global_any(domain.comm, domain._remainders is not None)


def corners(domain: Domain, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
    """Vertex coordinates (cells, dim + 1, dim) of the straight mesh, each rounded once."""
    return domain._base.geometry.x.take(domain._corner_nodes[cells], axis=0)[..., : domain.dim]


def cell_axes(domain: Domain, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
    """The edge vectors (cells, dim, dim) from each straight cell's first vertex, as rows.

    They include the nodes' remainders, so they are accurate relative to their own length.
    Differences of `corners` are not.
    """
    edges = edge_vectors(corners(domain, cells))
    if domain._remainders is not None:
        edges += edge_vectors(domain._remainders.take(domain._corner_nodes[cells], axis=0))
    return edges


def jacobian_determinants(domain: Domain) -> np.ndarray:
    """|det J| of each straight cell: its volume in units of the reference cell's."""
    return abs(np.linalg.det(cell_axes(domain)))


def edge_lengths(domain: Domain, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
    """The lengths (cells, edges) of the straight cells' edges, from the rounded nodes."""
    vertices, ends = corners(domain, cells), reference_cell.edge_ends(domain.dim)
    edges = vertices[:, ends[:, 0]] - vertices[:, ends[:, 1]]
    return np.sqrt(np.einsum("cea,cea->ce", edges, edges))


def longest_edges(domain: Domain) -> np.ndarray:
    """Flags (cells, edges) for the longest edges of each cell."""
    lengths = edge_lengths(domain)
    return lengths == lengths.max(1, keepdims=True)


def diameters(domain: Domain, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
    """The longest edge of each straight cell."""
    return edge_lengths(domain, cells).max(1)


def physical_points(
    domain: Domain, points: np.ndarray, cells: slice | np.ndarray = slice(None)
) -> np.ndarray:
    """Physical coordinates (cells, points, dim) of reference points."""
    if is_curved(domain):
        return domain._layout.fields[GEOMETRY].at(points, cells)
    return np.tensordot(corners(domain, cells), barycentric(points), (1, 1)).transpose(0, 2, 1)


def jacobians(
    domain: Domain, points: np.ndarray, cells: slice | np.ndarray = slice(None)
) -> np.ndarray:
    """∂x/∂X as (cells, points, dim, dim), with one entry for all points if no cell is curved."""
    if not (maps := _cell_maps(domain)):
        return cell_axes(domain, cells).mT[:, None]
    if curved_cells(domain)[cells].any():
        return maps.derivative(points, cells)
    return edge_vectors(maps.values[cells, : domain.dim + 1]).mT[:, None]


def bounding_box(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest coordinates of the straight mesh. Collective."""
    return parallel.global_bounding_box(domain.comm, domain._base.geometry.x[:, : domain.dim])


def extent(domain: Domain) -> float:
    """The longest side of the bounding box. Collective."""
    return np.ptp(bounding_box(domain), axis=0).max()


def largest_coordinate(domain: Domain) -> float:
    """The largest modulus of a coordinate of the straight mesh. Collective."""
    return np.max(np.abs(bounding_box(domain)))


def to_arrays(domain: Domain) -> MeshArrays:
    """This rank's piece of the domain, which holds no communicator; `distribute` is the inverse."""
    topology, geometry = domain._base.topology, domain._base.geometry
    vertices = topology.index_map(0)
    nodes = np.empty(vertices.size_local + vertices.num_ghosts, np.int32)
    cells = topology.connectivity(domain.dim, 0).array.reshape(-1, domain.dim + 1)
    nodes[cells] = geometry.dofmaps[0][:, : domain.dim + 1]
    points = exact_nodes(domain, nodes[: vertices.size_local])
    return MeshArrays(points, global_vertices(domain), domain._layout)


def distribute(comm: MPI.Comm, piece: MeshArrays, *, in_place: bool = False) -> Domain:
    """Partition the ranks' pieces into a domain. Collective.

    Cells keep the order of their vertices. If `in_place`, they keep their ranks too.
    """
    points = np.ascontiguousarray(piece.points.rounded)
    dim = points.shape[1]
    too_few_cells = parallel.global_sum(comm, len(piece.cells)) < MIN_CELLS_PER_RANK * comm.size
    partitioner = None
    if (too_few_cells or in_place) and comm.size > 1:
        send = partial(_send_all_cells_to, comm.rank if in_place else 0)
        partitioner = dolfinx.mesh.create_cell_partitioner(send, dolfinx.mesh.GhostMode.none, 2)
    element = basix.ufl.element("Lagrange", simplex(dim), 1, shape=(dim,))
    mesh = dolfinx.mesh.create_mesh(comm, piece.cells, ufl.Mesh(element), points, partitioner)
    origin = mesh.topology.original_cell_index
    layout = piece.layout.moved(lambda rows: parallel.fetch_rows(comm, rows, origin))
    nodes = mesh.geometry.input_global_indices
    return Domain(mesh, layout, parallel.fetch_rows(comm, piece.points.remainders, nodes))


def distribute_from_root(comm: MPI.Comm, whole: MeshArrays | None) -> Domain:
    """Partition a mesh that rank 0 holds; the other ranks pass None. Collective."""
    empty = comm.bcast(None if whole is None else whole.emptied())
    return distribute(comm, empty if whole is None else whole)


def _cell_maps(domain: Domain) -> CellPolynomial | None:
    """A curved domain's maps from the reference cell, up to a constant on each cell; else None."""
    fields = domain._layout.fields
    return fields.get(RELATIVE_GEOMETRY, fields.get(GEOMETRY))


def _send_all_cells_to(rank: int, comm: Any, parts: int, graph: Any, ghosting: bool) -> Any:
    """A partitioner for DOLFINx that sends all of this rank's cells to `rank`."""
    return dolfinx.cpp.graph.AdjacencyList_int32(np.full((graph.num_nodes, 1), rank, np.int32))


def _curved_mesh(base: dolfinx.mesh.Mesh, geometry: CellPolynomial) -> dolfinx.mesh.Mesh:
    """A DOLFINx mesh with the topology of `base`, whose cells have the maps `geometry`."""
    dim = base.topology.dim
    element = dolfinx.fem.coordinate_element(reference_cell.lagrange_element(dim, geometry.degree))
    curved = dolfinx.fem.interpolate_geometry(base, element)
    curved.geometry.x[curved.geometry.dofmaps[0], :dim] = geometry.values
    return curved
