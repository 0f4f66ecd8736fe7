"""The material of a film between two sides that nearly touch, and that the mesh has joined."""

from dataclasses import dataclass

import numpy as np

from rtpost._coefficients.coefficient import Coefficient, Coefficients
from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh.domain import (
    Domain,
    corners,
    extent,
    layout_of,
)
from rtpost._mesh.elements import cell_rule
from rtpost._mesh.layout import FILM_THICKNESS
from rtpost._mesh.simplices import format_point
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_max
from rtpost._scalar.problem.summary import CoefficientSummary

_MAX_FILM_EFFECT = 1e-3  # the relative effect up to which a film counts as a small perturbation


@dataclass(frozen=True)
class Film:
    """The worst material that may fill a film between two sides, which the mesh has joined.

    These are the extremes over all regions, since any of them may fill it. See
    docs/meshes.md#sides-that-nearly-touch and docs/bounds.md#the-allowance-for-rounding.
    """

    softest: float  # the least eigenvalue of A
    stiffest: float  # the largest eigenvalue of A
    reaction: float  # the largest |c|, with what a drift and a magnetic potential add to it
    density: float  # the largest |ρ|
    cause: str  # a clause that says where the film is


def worst_film(
    domain: Domain, coefficients: Coefficients, summary: CoefficientSummary
) -> Film | None:
    """The extremes of a lost film's material, or None if the mesh joins no sides. Collective.

    A film that may be more than a small perturbation is refused. The `summary` may belong to
    another mesh of the same problem.
    """
    if (joins := layout_of(domain).fields.get(FILM_THICKNESS)) is None:
        return None
    comm, thickness = domain.comm, joins.values[..., 0]
    site = SamplePoints(domain, cell_rule(domain.dim, 2).points, np.flatnonzero(thickness.any(1)))
    widest = global_max(comm, thickness)
    margin = widest + summary.rounding
    sizes = {name: _region_sizes(one, site, margin) for name, one in coefficients.items()}
    most = {name: global_max(comm, [0, *one]) for name, one in sizes.items()}
    softest = -global_max(comm, -sizes["A"])
    reaction = most["c"] + most["b"] ** 2 / softest + most["A"] * most.get("magnetic", 0) ** 2
    where = min(np.concatenate(comm.allgather(corners(domain)[thickness == widest])).tolist())
    cause = f"two sides near {format_point(np.array(where))} are only {widest:.1e} apart"
    masses = (most["rho"] + reaction / summary.scale) / summary.density
    if widest / extent(domain) * max(most["A"] / softest, masses) > _MAX_FILM_EFFECT:
        raise InputError(
            f"{cause}, which is too close to mesh, and the coefficients differ so much that the "
            "film between them may matter. Give them the same coordinates if they are meant to "
            "touch. Otherwise make the film thicker; in a rectangle or a box with upright regions "
            "it may be as thin as 1e-12 times the domain"
        )
    return Film(softest, most["A"], reaction, most["rho"], cause)


def _region_sizes(coefficient: Coefficient, site: SamplePoints, margin: float) -> np.ndarray:
    """The finite, nonzero moduli or singular values that the coefficient takes in any region."""
    found = [np.empty(0)]
    with np.errstate(all="ignore"):  # a formula may be undefined outside its own region
        for values in coefficient.in_each_region(site):
            matrices = np.nan_to_num(values, posinf=0, neginf=0).T
            matrices = matrices.reshape(*matrices.shape, *[1] * (4 - matrices.ndim))
            found.append(np.linalg.svd(matrices, compute_uv=False).ravel())
    # Only its range, on cells grown by the margin, shows what a formula is in the film alone.
    if not (coefficient.shape or coefficient.cellwise_constant):
        ends = coefficient.value_range(site, margin).ravel()
        found.append(ends if coefficient.name == "A" else abs(ends))
    sizes = np.concatenate(found)
    return sizes[np.isfinite(sizes) & (sizes > 0)]
