"""The axis of a body of revolution and the checks of input that states a symmetry.

See docs/kinds.md#bodies-of-revolution and docs/kinds.md#bloch-waves-and-bands.
"""

from typing import Any

import numpy as np

from rtpost._coefficients.cell_ranges import rounding_length
from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.formula import Parameters, as_number
from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh.domain import Domain, bounding_box, corners, layout_of, physical_points
from rtpost._mesh.elements import cell_rule
from rtpost._mesh.periodic import periodic_facet_pairs
from rtpost._mesh.reference_cell import barycentric, facet_centres, lagrange_element
from rtpost._mesh.simplices import facet_vertices, format_point
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_max, shared_errors

_MAX_AZIMUTHAL = 10**6  # the largest order that is accepted
_AXIS_WIDTH = 1e-10  # relative to the largest radius
_CIRCULATION_TOLERANCE = 1e-6  # in radians, or relative to the largest circulation along a facet


def axis_width(domain: Domain) -> float:
    """The distance from x = 0 within which a side counts as lying on the axis. Collective.

    A domain that stays clear of the axis by more than rounding surrounds a wire, however thin.
    """
    (low, high), rounding = bounding_box(domain), rounding_length(domain)
    return rounding + (_AXIS_WIDTH * float(high[0]) if low[0] <= rounding else 0)


def axis_facets(domain: Domain, width: float) -> np.ndarray:
    """Flags (cells, dim + 1) for the facets within that `width` of the axis."""
    middles = physical_points(domain, facet_centres(domain.dim))[..., 0]
    ends = corners(domain)[:, facet_vertices(domain.dim), 0]
    return (abs(middles) <= width) & (abs(ends) <= width).all(2)


def radius_taken_for_axis(domain: Domain, facets: np.ndarray) -> float:
    """The largest radius of `facets` that count as the axis; 0 if it is rounding. Collective."""
    radius = global_max(domain.comm, corners(domain)[:, facet_vertices(domain.dim), 0][facets])
    clear = bounding_box(domain)[0][0] > 0
    return radius if radius > (0 if clear else rounding_length(domain)) else 0.0


def checked_azimuthal(given: Any, domain: Domain, parameters: Parameters) -> int | None:
    """The `given` azimuthal order, once the domain is seen to lie in x ≥ 0. Collective."""
    if given is None:
        return None
    order = as_number(given, "azimuthal", parameters)
    if isinstance(order, complex) or order != int(order) or abs(order) > _MAX_AZIMUTHAL:
        raise InputError(f"azimuthal must be a whole number, not {given!r}")
    if domain.dim == 3:
        raise InputError("azimuthal needs the section of a body of revolution, not a 3D domain")
    points = physical_points(domain, lagrange_element(domain.dim, 8).points).reshape(-1, domain.dim)
    beyond = points[:, 0] < -axis_width(domain)
    with shared_errors(domain.comm):
        if beyond.any():
            raise InputError(
                "with azimuthal, x is the radius, so the domain must not cross the axis x = 0; "
                f"but it reaches {format_point(points[points[:, 0].argmin()])}"
            )
    return int(order)


def check_axial_periods(domain: Domain) -> None:
    """Refuse a body of revolution that is to repeat along its radius. Collective."""
    for period in layout_of(domain).periods:
        if abs(period.shift[0]) > axis_width(domain):
            raise InputError(
                f"with azimuthal, the periodic sides {period.names} must differ by a shift along "
                "the axis"
            )


def checked_bloch(given: Any, domain: Domain, parameters: Parameters) -> tuple[float, ...] | None:
    """The `given` Bloch vector k, once the domain is seen to have periodic sides."""
    if given is None:
        return None
    listed = given.tolist() if isinstance(given, np.ndarray) else given
    entries = listed if isinstance(listed, list | tuple) else [listed]
    if len(entries) != domain.dim:
        raise InputError(
            f"bloch must have an entry for each of the {domain.dim} coordinates, not {given!r:.60}"
        )
    vector = np.array([as_number(entry, "an entry of bloch", parameters) for entry in entries])
    if np.iscomplexobj(vector):
        raise InputError(f"bloch must be real, not {given!r:.60}")
    if not layout_of(domain).periods:
        raise InputError(
            'a Bloch vector needs periodic sides, as in right = { periodic = "left" }, '
            "and there are none"
        )
    return tuple(vector.tolist())


def check_periodic_potential(magnetic: Coefficient, domain: Domain) -> None:
    """Refuse a magnetic potential that jumps along periodic sides. Collective."""
    found, places = periodic_facet_pairs(domain), barycentric(cell_rule(domain.dim - 1, 4).points)

    def potential(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return magnetic.at(SamplePoints(domain, points, cells)).real.T

    vertices = corners(domain)[found.cells[:, None], found.vertices]
    circulations = found.sample(places, potential) @ (vertices[:, 1:] - vertices[:, :1]).mT
    allowed = _CIRCULATION_TOLERANCE * global_max(domain.comm, [1, *abs(circulations).ravel()])
    jumping = (abs(found.jumps(domain.comm, circulations)) > allowed).any((1, 2))
    with shared_errors(domain.comm):
        if jumping.any():
            raise InputError(
                "the magnetic potential must repeat along periodic sides, but differs from that "
                f"of the opposite side near {format_point(vertices[jumping][0].mean(0))}. "
                "A field with a net flux through a cell that is periodic in two directions has no "
                "such potential"
            )
