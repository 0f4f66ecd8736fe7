"""Whether two meshes cover the same domain, judged by integrals that refinement preserves."""

import numpy as np

from rtpost._geometry.domain import GEOMETRY, Domain, bounding_box, corners, jacobians
from rtpost._geometry.names import INTERIOR
from rtpost._geometry.quadrature import cell_rule
from rtpost._geometry.simplices import ROUNDING, axes, facet_vertices
from rtpost._parallel import total

_CELLS_AT_ONCE = 1024


def same_domain(first: Domain, second: Domain) -> bool:
    """Whether the names agree, and each part's size, centre and spread do. Collective."""
    names = [(one.dim, one._layout.regions, one._layout.boundaries) for one in (first, second)]
    if names[0] != names[1]:
        return False
    low, high = bounding_box(first)
    extent = np.max(high - low)
    tolerance = 1e-10 + 100 * ROUNDING * np.max(np.abs([low, high])) / extent
    ours, theirs = (_invariants(domain, low, extent) for domain in (first, second))
    return ours.shape == theirs.shape and np.allclose(ours, theirs, tolerance, tolerance)


def _invariants(domain: Domain, origin: np.ndarray, extent: float) -> np.ndarray:
    layout, vertices = domain._layout, (corners(domain) - origin) / extent
    cells, facets = np.nonzero(layout.facet_labels != INTERIOR)
    outer = vertices[cells[:, None], facet_vertices(domain.dim)[facets]]
    regions = _moments(domain, vertices, layout.cell_labels)
    boundaries = _moments(domain, outer, layout.facet_labels[cells, facets])
    return np.concatenate([regions, boundaries, [_curved_volume(domain) / extent**domain.dim]])


def _moments(domain: Domain, vertices: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Multiples of ∫ yyᵀ for y = (1, x), over the straight simplices of each label."""
    count = domain.comm.allgather(labels.max(initial=0) + 1)
    sides = axes(vertices)
    # Unlike a Gram determinant, this keeps its digits on thin simplices.
    sizes = abs(np.linalg.qr(sides.mT, mode="r").diagonal(axis1=1, axis2=2)).prod(1)
    y = np.concatenate([np.ones_like(vertices[..., :1]), vertices], axis=2)
    y = np.concatenate([y, y.sum(1, keepdims=True)], axis=1)
    sums = [
        np.bincount(labels, sizes * np.vecdot(y[..., i], y[..., j]), max(count))
        for i, j in zip(*np.triu_indices(domain.dim + 1), strict=True)
    ]
    return total(domain.comm, np.concatenate(sums, dtype=float))


def _curved_volume(domain: Domain) -> float:
    geometry = domain._layout.fields.get(GEOMETRY)
    if geometry is None:
        return 0.0
    rule, volume = cell_rule(domain.dim, domain.dim * (geometry.degree - 1)), 0.0
    for start in range(0, len(geometry.values), _CELLS_AT_ONCE):
        slopes = jacobians(domain, rule.points, slice(start, start + _CELLS_AT_ONCE))
        volume += np.sum(abs(np.linalg.det(slopes)) @ rule.weights)
    return total(domain.comm, volume)
