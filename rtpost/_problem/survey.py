"""One look at the coefficients on a mesh: are they valid, and how large are they?"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import starmap

import basix
import numpy as np

from rtpost._errors import InputError
from rtpost._mesh.batches import batches
from rtpost._mesh.displacement import graininess
from rtpost._mesh.domain import Domain, bounding_box, diameters, owned_cells
from rtpost._mesh.polynomials import simplex
from rtpost._mesh.quadrature import cell_rule
from rtpost._mesh.tensors import largest_by_cell
from rtpost._parallel import anywhere, largest, shared_errors, smallest, total
from rtpost._problem.coefficient import Coefficient
from rtpost._problem.extremes import Measures, measured
from rtpost._problem.patch import Patch
from rtpost._problem.site import Site
from rtpost._problem.spread import Spread, rounding_length, spread
from rtpost._problem.validity import checked_samples, massless_cells

_CRITICAL_GROWTH = 2.0  # assumed where it is unknown


@dataclass(frozen=True)
class Survey:
    """Facts about a problem's coefficients. The first three rest on their ranges."""

    real: bool
    convective: bool
    floor: float  # no eigenvalue has a smaller real part, unless the problem is `floorless`
    scale: float  # a/(ρ·diameter²), a small but typical distance between low eigenvalues
    density: float  # about the mass over the volume
    weakest: float  # the least √(a·ρ)
    drift: float  # the largest |b|_{A⁻¹}/√ρ
    absorption: float  # the largest |Im c|/ρ
    lossy: tuple[str, ...]  # those of A and rho that are complex
    sector: float  # the largest |arg A| plus the largest |arg ρ|
    massless: bool  # whether ρ = 0 in some cells
    sinks: bool  # whether the energy may be negative in those
    spreads: Mapping[str, Spread] = field(default_factory=dict)  # if any varies within cells
    sampled: tuple[str, ...] = ()  # those whose ranges cannot be found
    singular: tuple[str, ...] = ()  # those that are infinite somewhere, or 0 though positive
    broken: tuple[str, ...] = ()  # those with a jump or a kink that the mesh does not follow
    poles: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))  # their coordinates
    wild: np.ndarray | None = None  # by cell: whether it is singular, and worse than c = 1/r
    wall: float = 0.0  # the largest slack of c, in units of its cell's A/h²
    peak: float = 0.0  # the largest slack of ρ, in units of its cell's least ρ
    rounding: float = 0.0  # the `rounding_length`

    def height(self, value: float) -> float:
        """About the energy that A gives to a mode with this eigenvalue, on the low side."""
        return float(np.clip(value - self.floor, 0, abs(value))) + self.scale


def survey(
    domain: Domain,
    coefficients: Mapping[str, Coefficient],
    rim: float,
    coarser: Survey | None = None,
) -> Survey:
    """Sample and bound the coefficients in every cell; raise `InputError` where one is invalid.

    `rim` is the mass on the boundary over the domain's volume. The survey of a `coarser` mesh
    tells how poles grow whose cells have become too small for that.
    """
    massless = massless_cells(coefficients["rho"], domain)
    facts = _from_samples(domain, coefficients, rim, massless)
    if all(one.cellwise_constant for one in coefficients.values()):
        return facts
    comm = domain.comm
    found = {
        name: spread(one, domain, positive=name in {"A", "rho"} - {*facts.lossy})
        for name, one in coefficients.items()
    }
    imaginary = [name for name, one in found.items() if one and anywhere(comm, one.imaginary)]
    lossy = tuple(name for name in ("A", "rho") if name in (*facts.lossy, *imaginary))
    # Nothing orders complex values, so they go by another name, which the brackets do not know.
    found = {"complex " * (name in lossy) + name: one for name, one in found.items()}
    spreads = {name: one for name, one in found.items() if one}
    for name, one in spreads.items():
        earlier = coarser.spreads.get(name) if coarser else None
        known = earlier.growth if earlier else np.full((2, 1), _CRITICAL_GROWTH)
        for powers, before in zip(one.growth, known, strict=True):
            powers[np.isnan(powers)] = largest(comm, before)
    floor = facts.floor
    if "c" in spreads and "rho" in spreads:
        floor = min(floor, smallest(comm, least_quotient(spreads["c"].low, spreads["rho"])))
    b, c, rho = (spreads.get(name) for name in ("b", "c", "rho"))
    return replace(
        facts,
        real=facts.real and not imaginary,
        lossy=lossy,
        sinks=facts.sinks or (c is not None and anywhere(comm, c.low[massless] < 0)),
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
    """A lower bound on c/ρ in each cell, if c is at least `low`; ∞ in one without mass."""
    with np.errstate(divide="ignore", invalid="ignore"):
        quotients = low / np.where(low < 0, np.maximum(rho.low, 0), rho.high)
    return np.where(rho.high > 0, quotients, np.inf)


def _wall(domain: Domain, spreads: Mapping[str, Spread]) -> float:
    if "A" not in spreads or "c" not in spreads:
        return 0.0
    A = abs(spreads["A"].high)
    return largest(domain.comm, spreads["c"].slack * diameters(domain) ** 2 / largest_by_cell(A))


def _wild(spreads: Mapping[str, Spread], dim: int) -> np.ndarray | None:
    flags = [
        one.singular & ~((name == "c" and dim > 1) & one.poles.any(0) & np.isfinite(one.residues))
        for name, one in spreads.items()
    ]
    return np.any(flags, axis=0) if flags else None


def _poles(domain: Domain, spreads: Mapping[str, Spread]) -> np.ndarray:
    places = [np.empty((0, domain.dim))]
    for one in spreads.values():
        cells = np.flatnonzero(one.poles.any(0))
        points = one.poles[1:, cells].T[:, None].repeat(domain.dim + 1, 1)
        places += [Patch(domain, cells, 0.0, points).centres]
    return np.concatenate(places)


def _from_samples(
    domain: Domain, coefficients: Mapping[str, Coefficient], rim: float, massless: np.ndarray
) -> Survey:
    comm, dim = domain.comm, domain.dim
    points = cell_rule(dim, 2).points
    # Faults often show first near vertices, but a coefficient may vanish on the boundary itself.
    near_vertices = basix.geometry(simplex(dim)) * (1 - 1e-4) + 1e-4 / (dim + 1)
    extremes, sums = [np.full((2, len(Measures.__annotations__)), -np.inf)], np.zeros(2)
    with shared_errors(comm):
        for cells in batches(owned_cells(domain), len(points) * dim**2):
            distinct = graininess(domain, cells) < 1e-5  # or they may be rounded onto a pole
            probes = Site(domain, near_vertices, cells).subset(distinct)
            checked_samples(coefficients, probes, massless)
            values = checked_samples(coefficients, Site(domain, points, cells), massless)
            measures = measured(*(values[name] for name in ("A", "b", "c", "rho")))
            tops = np.array([np.broadcast_to(one.max(0), distinct.shape) for one in measures])
            kinds = ~massless[cells], massless[cells]
            extremes.append(np.array([tops[:, kind].max(1, initial=-np.inf) for kind in kinds]))
            means = measures.softness.mean(), abs(values["rho"]).mean()
            sums += (cells.stop - cells.start) * np.array(means)
    heavy, light = starmap(Measures, np.max(comm.allgather(np.max(extremes, 0)), axis=0))
    every, (low, high) = Measures(*np.maximum(heavy, light)), bounding_box(domain)
    softness, density = total(comm, sums) / domain.cells + (0, rim)
    if not density:
        raise InputError(
            "the problem has no mass, and so no eigenvalues: rho is 0 everywhere, and no boundary "
            "has a Steklov condition"
        )
    return Survey(
        real=not (every.absorption or every.twist or every.arg_A or every.arg_rho),
        convective=every.speed > 0,
        floor=-max(heavy.depth, 0 if rim else -np.inf),
        scale=1 / (softness * density * np.sum((high - low) ** 2)),
        density=density,
        weakest=1 / np.sqrt(max(heavy.slowness, max(light.slowness, 0) / density)),
        drift=np.sqrt(max(heavy.drift, light.drift / density)),
        absorption=max(heavy.absorption, light.absorption / density),
        lossy=("A",) * bool(every.arg_A) + ("rho",) * bool(every.arg_rho),
        sector=every.arg_A + every.arg_rho,
        massless=bool(light.softness > 0),
        sinks=bool(light.depth > 0),
    )
