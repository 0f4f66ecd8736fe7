"""Which cells touch: one dof on each vertex, edge or facet, and the connected components.

The dofs serve to sum values over the cells that share an entity, across ranks and periodic sides.
"""

import basix
import numpy as np
import scipy.sparse.csgraph

from rtpost._linalg.dofs import SharedDofs
from rtpost._mesh.domain import Domain, cell_entities, cell_vertices, num_owned_cells
from rtpost._mesh.periodic import identify_periodic_dofs, periodic_facets, two_sided_facets
from rtpost._mesh.reference_cell import facet_centres, simplex
from rtpost._runtime.parallel import global_offset, global_sum


def entity_dofs(domain: Domain, dim: int) -> SharedDofs:
    """One dof on each entity of dimension `dim`, shared with its periodic copies. Collective."""
    cell = simplex(domain.dim)
    centres = basix.geometry(cell)[basix.topology(cell)[dim]].mean(1)
    if dim == domain.dim - 1:
        centres = facet_centres(domain.dim)
    return identify_periodic_dofs(domain, nonperiodic_entity_dofs(domain, dim), centres)


def nonperiodic_entity_dofs(domain: Domain, dim: int) -> SharedDofs:
    """One dof on each entity of dimension `dim`; periodic copies have their own."""
    entities = cell_entities(domain, dim)  # which also makes their index map
    return SharedDofs(domain._base.topology.index_map(dim), 1, entities)


def vertex_dofs(domain: Domain) -> SharedDofs:
    """One dof on each vertex, shared with its periodic copies. Collective.

    In 1D this differs from `entity_dofs`, which lists a cell's ends in the order of its facets.
    """
    vertices = basix.geometry(simplex(domain.dim))
    return identify_periodic_dofs(domain, nonperiodic_vertex_dofs(domain), vertices)


def nonperiodic_vertex_dofs(domain: Domain) -> SharedDofs:
    """One dof on each vertex; periodic copies have their own."""
    return SharedDofs(domain._base.topology.index_map(0), 1, cell_vertices(domain))


def periodic_vertices(domain: Domain) -> np.ndarray:
    """Flags (cells, dim + 1) for the vertices on periodic sides. Collective."""
    facets = periodic_facets(domain)
    if not domain._layout.periods:
        return facets
    return nonperiodic_vertex_dofs(domain).summed(facets @ (1 - np.eye(domain.dim + 1))) > 0


def sums_by_component(domain: Domain, *terms: np.ndarray) -> np.ndarray:
    """The sums (terms, components) of cellwise `terms` over each component. Collective."""
    parts, count = components(domain)
    return global_sum(domain.comm, np.array([np.bincount(parts, one, count) for one in terms]))


def components(domain: Domain) -> tuple[np.ndarray, int]:
    """Each owned cell's connected component, and the number of components. Collective.

    Cells are connected through interior and periodic facets. Each rank finds the pieces of its own
    cells, and then all ranks join those pieces.
    """
    comm, facets = domain.comm, entity_dofs(domain, domain.dim - 1)
    cells, sides = np.nonzero(two_sided_facets(domain))
    inner = facets.cell_dofs[cells, sides]
    pieces, count = _components_by_shared_link(cells, inner, num_owned_cells(domain))
    pieces += global_offset(comm, count)
    # An interior facet that this rank sees once leads to another rank's piece.
    leaving = np.bincount(inner)[inner] == 1
    numbers = facets.index_map.local_to_global(inner[leaving].astype(np.int32))
    ends, shared = np.concatenate(comm.allgather([pieces[cells[leaving]], numbers]), axis=1)
    links = np.unique(shared, return_inverse=True)[1]
    parts, count = _components_by_shared_link(ends, links, global_sum(comm, count))
    return parts[pieces], count


def graph_components(count: int, links: np.ndarray) -> np.ndarray:
    """The connected component of each of `count` nodes, for the edges `links` (2, edges)."""
    graph = scipy.sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def _components_by_shared_link(
    items: np.ndarray, links: np.ndarray, count: int
) -> tuple[np.ndarray, int]:
    """Each of `count` items' component, and their number, if `items` with equal `links` connect."""
    holder = np.empty(links.max(initial=0) + 1, items.dtype)
    holder[links] = items
    labels = graph_components(count, np.array([items, holder[links]]))
    return labels.astype(np.int64), int(labels.max(initial=-1)) + 1
