"""Whether two meshes cover the same domain, judged by integrals that refinement preserves.

This tells whether a stored result may be resumed for a problem.
"""

import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.distortion import misfits
from rtpost._mesh.domain import (
    Domain,
    boundary_and_interface_facets,
    bounding_box,
    cell_axes,
    diameters,
    exact_nodes,
    jacobian_determinants,
    jacobians,
    physical_points,
)
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.elements import cell_rule, facet_normals
from rtpost._mesh.layout import DISTORTION, GEOMETRY, INTERIOR, MISFIT
from rtpost._mesh.simplices import COORDINATE_ROUNDING, facet_vertices
from rtpost._runtime.parallel import global_sum

_CELLS_AT_ONCE = 1024  # limits the memory for quadrature on curved cells
_TOLERANCE = 1e-12  # relative to the size of each integral
_COARSE_FIT = 1e-4  # the relative error of cells of degree 4 that were not fitted to the geometry
# Vectors t that no symmetry of a domain respects. In the unit box, 1 + t·x has no zero.
_PROBES = np.array([[2.3 + 1.1j, 0.4 - 3.7j, 1.3 + 0.7j], [0.3 + 2.9j, 3.1 + 0.6j, 0.9 - 1.9j]])


def same_domain(first: Domain, second: Domain) -> bool:
    """Whether the names agree, and the integrals over each region and boundary. Collective."""
    names = [(one.dim, one._layout.regions, one._layout.boundaries) for one in (first, second)]
    if names[0] != names[1]:
        return False
    low, high = bounding_box(first)
    extent = np.max(high - low)
    rounding, power = 0.0, max(first.dim / 2 - 1, 0)
    if any(DISTORTION in one._layout.fields for one in (first, second)):
        rounding = 100 * COORDINATE_ROUNDING * np.max(np.abs([low, high])) / extent
    for probe in _PROBES[:, : first.dim]:
        ours, theirs = (_boundary_integrals(one, low, extent, probe) for one in (first, second))
        if ours.shape != theirs.shape:
            return False
        sizes = np.maximum(ours[1].real, theirs[1].real)
        tolerances = _TOLERANCE * sizes + rounding * np.maximum(sizes, sizes**power)
        if np.any(abs(ours[0] - theirs[0]) > tolerances):
            return False
    # Each mesh may be as far from the true geometry as its misfit says.
    absolute = 0.0
    if MISFIT in first._layout.fields:
        absolute = _misfit_allowance(first, extent) + _misfit_allowance(second, extent)
    return _same_curved_moments(first, second, _TOLERANCE + rounding, absolute)


def nearly_same_domain(first: Domain, second: Domain) -> bool:
    """Whether two separately made curved meshes agree in names and nearly in shape."""
    names = [(one.dim, one.regions, one.boundaries) for one in (first, second)]
    return names[0] == names[1] and _same_curved_moments(first, second, _COARSE_FIT, 0.0)


def _same_curved_moments(first: Domain, second: Domain, relative: float, absolute: float) -> bool:
    """Whether the regions' `_curved_moments` agree. Collective.

    The tolerance is `relative` times the sum over all regions, plus `absolute`.
    """
    low, high = bounding_box(first)
    extent = np.max(high - low)
    for probe in _PROBES[:, : first.dim]:
        ours, theirs = (_curved_moments(one, low, extent, probe) for one in (first, second))
        tolerance = relative * abs(ours).sum() + absolute
        if ours.shape != theirs.shape or np.any(abs(ours - theirs) > tolerance):
            return False
    return True


def _misfit_allowance(domain: Domain, extent: float) -> float:
    """A bound on the change that the misfit can make to `_curved_moments`."""
    volumes = jacobian_determinants(domain) / extent**domain.dim
    return 100 * global_sum(domain.comm, volumes @ misfits(domain))


def _boundary_integrals(
    domain: Domain, origin: np.ndarray, extent: float, probe: np.ndarray
) -> np.ndarray:
    """Integrals over the boundary of each label's cells and over each label's facets.

    The integrand is 1/(1 + t·x)ᵐ, where t is the `probe` and x is scaled to the unit box. On a
    facet with m vertices its mean is the product of 1/(1 + t·x) over those, and it depends on all
    moments. A second row holds the sizes against which rounding is measured.
    """
    layout, dim = domain._layout, domain.dim
    vertices = (exact_nodes(domain, domain._corner_nodes) - DoubleDouble.of(origin)).rounded
    means = (1 / (1 + vertices / extent @ probe))[:, facet_vertices(dim)].prod(2)
    jacobian = cell_axes(domain).T[:, :, None] / extent
    adjugate = tensors.adjugate(jacobian)
    adjugate = adjugate * np.sign(tensors.determinant(jacobian, adjugate))
    normals = np.einsum("fa,abc->cfb", facet_normals(dim), adjugate[:, :, 0])
    # A weight that depends on the normal tells a regular polygon from a turned one.
    terms = means * (np.linalg.norm(normals, axis=2) + (normals @ probe.real).clip(0))
    # The normal of a small facet is rounded like the large ones of its cell.
    sizes = abs(terms) + 1e-3 * (diameters(domain)[:, None] / extent) ** (dim - 1)
    terms = np.stack([terms, sizes], axis=2)
    outline, outer = boundary_and_interface_facets(domain), layout.facet_labels != INTERIOR
    regions = _sum_by_label(domain, layout.cell_labels[np.nonzero(outline)[0]], terms[outline])
    boundaries = _sum_by_label(domain, layout.facet_labels[outer], terms[outer])
    return np.vstack([regions, boundaries]).T


def _sum_by_label(domain: Domain, labels: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The sums of `terms` for each label, over all ranks."""
    count = max(domain.comm.allgather(labels.max(initial=0) + 1))
    sums = np.zeros((count, *terms.shape[1:]), complex)
    np.add.at(sums, labels, terms)
    return global_sum(domain.comm, sums)


def _curved_moments(
    domain: Domain, origin: np.ndarray, extent: float, probe: np.ndarray
) -> np.ndarray:
    """The integral of (1 + t·x)² over each label's cells; empty if the cells are straight."""
    geometry = domain._layout.fields.get(GEOMETRY)
    if geometry is None:
        return np.zeros(0)
    rule = cell_rule(domain.dim, (domain.dim + 2) * geometry.degree - domain.dim)
    moments = np.empty(len(geometry.values), complex)
    for start in range(0, len(moments), _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        volumes = abs(np.linalg.det(jacobians(domain, rule.points, cells) / extent))
        weights = 1 + (physical_points(domain, rule.points, cells) - origin) / extent @ probe
        moments[cells] = volumes * weights**2 @ rule.weights
    return _sum_by_label(domain, domain._layout.cell_labels, moments)
