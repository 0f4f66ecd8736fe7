"""From a domain to each rank's plain arrays, and from those to a partitioned domain."""

from functools import partial
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from rtpost._mesh.domain import Domain, exact_nodes, global_vertices
from rtpost._mesh.layout import MeshArrays
from rtpost._mesh.primitives.reference_cell import simplex
from rtpost._runtime.parallel import fetch_rows, global_sum

MIN_CELLS_PER_RANK = 16  # graph partitioners fail on fewer, and sharing them would gain nothing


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
    too_few_cells = global_sum(comm, len(piece.cells)) < MIN_CELLS_PER_RANK * comm.size
    partitioner = None
    if (too_few_cells or in_place) and comm.size > 1:
        send = partial(_send_all_cells_to, comm.rank if in_place else 0)
        partitioner = dolfinx.mesh.create_cell_partitioner(send, dolfinx.mesh.GhostMode.none, 2)
    element = basix.ufl.element("Lagrange", simplex(dim), 1, shape=(dim,))
    mesh = dolfinx.mesh.create_mesh(comm, piece.cells, ufl.Mesh(element), points, partitioner)
    origin = mesh.topology.original_cell_index
    layout = piece.layout.moved(lambda rows: fetch_rows(comm, rows, origin))
    remainders = fetch_rows(comm, piece.points.remainders, mesh.geometry.input_global_indices)
    return Domain(mesh, layout, remainders)


def distribute_from_root(comm: MPI.Comm, whole: MeshArrays | None) -> Domain:
    """Partition a mesh that rank 0 holds; the other ranks pass None. Collective."""
    empty = comm.bcast(None if whole is None else whole.emptied())
    return distribute(comm, empty if whole is None else whole)


def _send_all_cells_to(rank: int, comm: Any, parts: int, graph: Any, ghosting: bool) -> Any:
    """A partitioner for DOLFINx that sends all of this rank's cells to `rank`."""
    return dolfinx.cpp.graph.AdjacencyList_int32(np.full((graph.num_nodes, 1), rank, np.int32))
