"""One look at the coefficients on a mesh: are they valid, and how large are they?"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import basix
import numpy as np

from rtpost._errors import InputError
from rtpost._mesh import tensors
from rtpost._mesh.batches import batches
from rtpost._mesh.displacement import graininess
from rtpost._mesh.domain import Domain, bounding_box, diameters, owned_cells, positions
from rtpost._mesh.polynomials import simplex
from rtpost._mesh.quadrature import cell_rule
from rtpost._parallel import anywhere, largest, shared_errors, smallest, total
from rtpost._problem.coefficient import Coefficient, Site
from rtpost._problem.spread import Spread, rounding_length, spread

_SYMMETRY_TOLERANCE = 1e-12
_CRITICAL_GROWTH = 2.0  # assumed where it is unknown


@dataclass(frozen=True)
class Survey:
    """Facts about a problem's coefficients. The first three rest on their ranges."""

    real: bool
    convective: bool
    floor: float  # no eigenvalue has a smaller real part, unless a Robin coefficient is negative
    scale: float  # a/(ρ·diameter²), a small but typical distance between low eigenvalues
    weakest: float  # the least √(a·ρ)
    drift: float  # the largest |b|_{A⁻¹}/√ρ
    absorption: float  # the largest |Im c|/ρ
    spreads: Mapping[str, Spread] = field(default_factory=dict)  # if any varies within cells
    sampled: tuple[str, ...] = ()  # those whose ranges cannot be found
    singular: tuple[str, ...] = ()  # those that are infinite somewhere, or 0 though positive
    broken: tuple[str, ...] = ()  # those with a jump or a kink that the mesh does not follow
    poles: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))  # their coordinates
    wild: np.ndarray | None = None  # by cell: whether it is singular, and worse than c = 1/r
    wall: float = 0.0  # the largest slack of c, in units of its cell's A/h²
    peak: float = 0.0  # the largest slack of ρ, in units of its cell's least ρ
    rounding: float = 0.0  # the `rounding_length`


def survey(
    domain: Domain, coefficients: Mapping[str, Coefficient], coarser: Survey | None = None
) -> Survey:
    """Sample and bound A, b, c and rho in every cell; raise `InputError` where one is invalid.

    The survey of a `coarser` mesh tells how poles grow whose cells have become too small for that.
    """
    facts = _from_samples(domain, coefficients)
    if all(one.cellwise_constant for one in coefficients.values()):
        return facts
    comm = domain.comm
    found = {name: spread(one, domain) for name, one in coefficients.items()}
    spreads = {name: one for name, one in found.items() if one}
    for name, one in spreads.items():
        earlier = coarser.spreads.get(name) if coarser else None
        known = earlier.growth if earlier else np.full((2, 1), _CRITICAL_GROWTH)
        for powers, before in zip(one.growth, known, strict=True):
            powers[np.isnan(powers)] = largest(comm, before)
    floor = facts.floor
    if "c" in spreads and "rho" in spreads:
        floor = min(floor, smallest(comm, least_quotient(spreads["c"].low, spreads["rho"])))
    imaginary = any(
        anywhere(comm, one.imaginary) for name, one in spreads.items() if name in ("b", "c")
    )
    b, rho = spreads.get("b"), spreads.get("rho")
    return replace(
        facts,
        real=facts.real and not imaginary,
        convective=facts.convective
        or (b is not None and anywhere(comm, [b.low, b.high, b.imaginary])),
        floor=floor,
        spreads=spreads,
        sampled=tuple(name for name in found if name not in spreads),
        singular=tuple(name for name, one in spreads.items() if anywhere(comm, one.singular)),
        broken=tuple(name for name, one in spreads.items() if anywhere(comm, one.broken)),
        poles=np.concatenate(comm.allgather(_poles(domain, spreads))),
        wild=_wild(spreads, domain.dim),
        wall=_wall(domain, spreads),
        peak=largest(comm, rho.slack / (abs(rho.low) + 1e-150 * rho.slack + 1e-300)) if rho else 0,
        rounding=rounding_length(domain),
    )


def least_quotient(low: np.ndarray, rho: Spread) -> np.ndarray:
    """A lower bound on c/ρ in each cell, if c is at least `low`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return low / np.where(low < 0, np.maximum(rho.low, 0), rho.high)


def _wall(domain: Domain, spreads: Mapping[str, Spread]) -> float:
    if "A" not in spreads or "c" not in spreads:
        return 0.0
    A = abs(spreads["A"].high)
    return largest(
        domain.comm, spreads["c"].slack * diameters(domain) ** 2 / A.max(tuple(range(A.ndim - 1)))
    )


def _wild(spreads: Mapping[str, Spread], dim: int) -> np.ndarray | None:
    flags = [
        one.singular & ~((name == "c" and dim > 1) & one.poles.any(0) & np.isfinite(one.residues))
        for name, one in spreads.items()
    ]
    return np.any(flags, axis=0) if flags else None


def _poles(domain: Domain, spreads: Mapping[str, Spread]) -> np.ndarray:
    places = [np.empty((0, domain.dim))]
    for one in spreads.values():
        for cell in np.flatnonzero(one.poles.any(0)):
            places += [positions(domain, one.poles[None, 1:, cell], np.array([cell]))[0]]
    return np.concatenate(places)


def _from_samples(domain: Domain, coefficients: Mapping[str, Coefficient]) -> Survey:
    comm, dim = domain.comm, domain.dim
    points = cell_rule(dim, 2).points
    # Faults often show first near vertices, but a coefficient may vanish on the boundary itself.
    near_vertices = basix.geometry(simplex(dim)) * (1 - 1e-4) + 1e-4 / (dim + 1)
    extremes, sums = [np.full(6, -np.inf)], np.zeros(2)
    with shared_errors(comm):
        for cells in batches(owned_cells(domain), len(points) * dim**2):
            distinct = graininess(domain, cells) < 1e-5  # or they may be rounded onto a pole
            _sample(coefficients, Site(domain, near_vertices, cells).subset(distinct))
            A, b, c, rho = _sample(coefficients, Site(domain, points, cells))
            compliance = tensors.inverse(A)
            softness = compliance if A.ndim == 2 else np.trace(compliance)
            drift, twist = (
                (part * tensors.times(compliance, part[:, None])[:, 0]).sum(0) / rho
                for part in (b.real, b.imag)
            )
            measures = (
                twist / 4 - c.real / rho,
                np.sqrt(softness) / np.sqrt(rho),
                drift + twist,
                abs(c.imag) / rho,
                twist,
                abs(b),
            )
            extremes.append(np.array([np.max(values) for values in measures]))
            sums += (cells.stop - cells.start) * np.array([softness.mean(), rho.mean()])
    depth, softest, drift, absorption, twist, speed = (
        largest(comm, column) for column in np.array(extremes).T
    )
    low, high = bounding_box(domain)
    return Survey(
        real=not (absorption or twist),
        convective=speed > 0,
        floor=-depth,
        scale=1 / (np.prod(total(comm, sums) / domain.cells) * np.sum((high - low) ** 2)),
        weakest=1 / softest,
        drift=np.sqrt(drift),
        absorption=absorption,
    )


def _sample(coefficients: Mapping[str, Coefficient], site: Site) -> list[np.ndarray]:
    values = {name: coefficient.at(site) for name, coefficient in coefficients.items()}

    def require(name: str, valid: np.ndarray, quality: str) -> None:
        if len(site.indices) and not valid.all():
            flags = valid.all(axis=tuple(range(valid.ndim - 2)))
            point, cell = np.argwhere(~flags)[0]
            place = ", ".join(f"{x:.6g}" for x in site.x[:, point, cell])
            every = np.broadcast_to(values[name], (*values[name].shape[:-2], *site.x.shape[1:]))
            found = every[..., point, cell].tolist()
            raise InputError(
                f"coefficient {name} must be {quality}, but at ({place}) it is {found}"
            )

    for name, samples in values.items():
        require(name, np.isfinite(samples), "finite")
    A, rho = values["A"], values["rho"]
    require("rho", (rho.real > 0) & (rho.imag == 0), "real and positive")
    require("A", A.imag == 0, "real")
    if A.ndim == 2:
        require("A", A > 0, "positive")
    else:
        skew = abs(A - A.swapaxes(0, 1))
        require("A", skew <= _SYMMETRY_TOLERANCE * abs(A).max((0, 1)), "symmetric")
        for size in range(1, len(A) + 1):
            minor = A[:size, :size]
            if size > 1:
                minor = tensors.definite_determinant(minor, tensors.adjugate(minor))
            require("A", minor > 0, "positive definite")
    return list(values.values())
