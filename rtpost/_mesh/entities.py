"""Sums over the cells that share a vertex, an edge or a facet."""

from rtpost._linalg.dofs import SharedDofs
from rtpost._mesh.domain import Domain, cell_entities, topology_of


def entity_dofs(domain: Domain, dim: int) -> SharedDofs:
    """One dof on each entity of dimension `dim`."""
    entities = cell_entities(domain, dim)
    return SharedDofs(topology_of(domain).index_map(dim), 1, entities)
