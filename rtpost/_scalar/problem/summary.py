"""One look at the coefficients on a mesh: are they valid, and how large are they?"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import starmap
from typing import Any, NamedTuple

import basix
import numpy as np

from rtpost._coefficients.cell_ranges import CellRanges, find_cell_ranges, rounding_length
from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.sites import SamplePoints, Subsimplices
from rtpost._mesh.distortion import barycentric_rounding
from rtpost._mesh.domain import Domain, bounding_box, diameters, owned_cells
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.quadrature import cell_rule
from rtpost._mesh.primitives.reference_cell import simplex
from rtpost._mesh.primitives.simplices import format_point
from rtpost._mesh.primitives.tensors import batches, largest_by_cell
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any, global_max, global_min, global_sum, shared_errors

_CRITICAL_GROWTH = 2.0  # assumed where it is unknown


@dataclass(frozen=True)
class CoefficientSummary:
    """Facts about a problem's coefficients. The first three rest on their ranges."""

    real: bool
    convective: bool
    floor: float  # no eigenvalue has a smaller real part, unless the problem is `floorless`
    scale: float  # a/(ρ·diameter²), a small but typical distance between low eigenvalues
    density: float  # about the mass over the volume
    least_impedance: float  # the least √(a·ρ)
    drift: float  # the largest |b|_{A⁻¹}/√ρ
    absorption: float  # the largest |Im c|/ρ
    lossy: tuple[str, ...]  # those of A and rho that are complex
    sector: float  # the largest |arg A| plus the largest |arg ρ|
    massless: bool  # whether ρ = 0 in some cells
    sinks: bool  # whether the energy may be negative in those
    ranges: Mapping[str, CellRanges] = field(default_factory=dict)  # if any varies within cells
    only_sampled: tuple[str, ...] = ()  # those whose ranges cannot be found
    singular: tuple[str, ...] = ()  # those that are infinite somewhere, or 0 though positive
    unfitted_jumps: tuple[
        str, ...
    ] = ()  # those with a jump or a kink that the mesh does not follow
    poles: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))  # their coordinates
    strongly_singular: np.ndarray | None = (
        None  # by cell: whether it is singular, and worse than c = 1/r
    )
    c_contrast: float = 0.0  # the largest slack of c, in units of its cell's A/h²
    rho_contrast: float = 0.0  # the largest slack of ρ, in units of its cell's least ρ
    rounding: float = 0.0  # the `rounding_length`

    def diffusion_energy(self, value: float) -> float:
        """About the energy that A gives to a mode with this eigenvalue, on the low side."""
        return float(np.clip(value - self.floor, 0, abs(value))) + self.scale


def summary(
    domain: Domain,
    coefficients: Mapping[str, Coefficient],
    steklov_density: float,
    coarser: CoefficientSummary | None = None,
) -> CoefficientSummary:
    """Sample and bound the coefficients in every cell; raise `InputError` where one is invalid.

    `steklov_density` is the mass on the boundary over the domain's volume. The survey of a `coarser` mesh
    tells how poles grow whose cells have become too small for that.
    """
    massless = massless_cells(coefficients["rho"], domain)
    facts = _from_samples(domain, coefficients, steklov_density, massless)
    if all(one.cellwise_constant for one in coefficients.values()):
        return facts
    comm = domain.comm
    found = {
        name: find_cell_ranges(one, domain, positive=name in {"A", "rho"} - {*facts.lossy})
        for name, one in coefficients.items()
    }
    imaginary = [name for name, one in found.items() if one and global_any(comm, one.imaginary)]
    lossy = tuple(name for name in ("A", "rho") if name in (*facts.lossy, *imaginary))
    # Nothing orders complex values, so they go by another name, which the brackets do not know.
    found = {"complex " * (name in lossy) + name: one for name, one in found.items()}
    ranges = {name: one for name, one in found.items() if one}
    for name, one in ranges.items():
        earlier = coarser.ranges.get(name) if coarser else None
        known = earlier.growth if earlier else np.full((2, 1), _CRITICAL_GROWTH)
        for powers, before in zip(one.growth, known, strict=True):
            powers[np.isnan(powers)] = global_max(comm, before)
    floor = facts.floor
    if "c" in ranges and "rho" in ranges:
        floor = min(floor, global_min(comm, least_quotient(ranges["c"].low, ranges["rho"])))
    b, c, rho = (ranges.get(name) for name in ("b", "c", "rho"))
    return replace(
        facts,
        real=facts.real and not imaginary,
        lossy=lossy,
        sinks=facts.sinks or (c is not None and global_any(comm, c.low[massless] < 0)),
        convective=facts.convective
        or (b is not None and global_any(comm, [b.low, b.high, b.imaginary])),
        floor=floor,
        ranges=ranges,
        only_sampled=tuple(name for name in found if name not in ranges),
        singular=tuple(name for name, one in ranges.items() if global_any(comm, one.singular)),
        unfitted_jumps=tuple(
            name for name, one in ranges.items() if global_any(comm, one.unfitted_jumps)
        ),
        poles=np.concatenate(comm.allgather(_poles(domain, ranges))),
        strongly_singular=_wild(ranges, domain.dim),
        c_contrast=_wall(domain, ranges),
        rho_contrast=global_max(
            comm, rho.oscillation / (abs(rho.low) + 1e-150 * rho.oscillation + 1e-300)
        )
        if rho
        else 0,
        rounding=rounding_length(domain),
    )


def least_quotient(low: np.ndarray, rho: CellRanges) -> np.ndarray:
    """A lower bound on c/ρ in each cell, if c is at least `low`; ∞ in one without mass."""
    with np.errstate(divide="ignore", invalid="ignore"):
        quotients = low / np.where(low < 0, np.maximum(rho.low, 0), rho.high)
    return np.where(rho.high > 0, quotients, np.inf)


def _wall(domain: Domain, ranges: Mapping[str, CellRanges]) -> float:
    if "A" not in ranges or "c" not in ranges:
        return 0.0
    A = abs(ranges["A"].high)
    return global_max(
        domain.comm, ranges["c"].oscillation * diameters(domain) ** 2 / largest_by_cell(A)
    )


def _wild(ranges: Mapping[str, CellRanges], dim: int) -> np.ndarray | None:
    flags = [
        one.singular & ~((name == "c" and dim > 1) & one.poles.any(0) & np.isfinite(one.residues))
        for name, one in ranges.items()
    ]
    return np.any(flags, axis=0) if flags else None


def _poles(domain: Domain, ranges: Mapping[str, CellRanges]) -> np.ndarray:
    places = [np.empty((0, domain.dim))]
    for one in ranges.values():
        cells = np.flatnonzero(one.poles.any(0))
        points = one.poles[1:, cells].T[:, None].repeat(domain.dim + 1, 1)
        places += [Subsimplices(domain, cells, 0.0, points).centres]
    return np.concatenate(places)


def _from_samples(
    domain: Domain,
    coefficients: Mapping[str, Coefficient],
    steklov_density: float,
    massless: np.ndarray,
) -> CoefficientSummary:
    comm, dim = domain.comm, domain.dim
    points = cell_rule(dim, 2).points
    # Faults often show first near vertices, but a coefficient may vanish on the boundary itself.
    near_vertices = basix.geometry(simplex(dim)) * (1 - 1e-4) + 1e-4 / (dim + 1)
    extremes, sums = [np.full((2, len(Measures.__annotations__)), -np.inf)], np.zeros(2)
    with shared_errors(comm):
        for cells in batches(owned_cells(domain), len(points) * dim**2):
            distinct = (
                barycentric_rounding(domain, cells) < 1e-5
            )  # or they may be rounded onto a pole
            probes = SamplePoints(domain, near_vertices, cells).subset(distinct)
            checked_samples(coefficients, probes, massless)
            values = checked_samples(coefficients, SamplePoints(domain, points, cells), massless)
            measures = measured(*(values[name] for name in ("A", "b", "c", "rho")))
            tops = np.array([np.broadcast_to(one.max(0), distinct.shape) for one in measures])
            kinds = ~massless[cells], massless[cells]
            extremes.append(np.array([tops[:, kind].max(1, initial=-np.inf) for kind in kinds]))
            means = measures.softness.mean(), abs(values["rho"]).mean()
            sums += (cells.stop - cells.start) * np.array(means)
    heavy, light = starmap(Measures, np.max(comm.allgather(np.max(extremes, 0)), axis=0))
    every, (low, high) = Measures(*np.maximum(heavy, light)), bounding_box(domain)
    softness, density = global_sum(comm, sums) / domain.cells + (0, steklov_density)
    if not density:
        raise InputError(
            "the problem has no mass, and so no eigenvalues: rho is 0 everywhere, and no boundary "
            "has a Steklov condition"
        )
    return CoefficientSummary(
        real=not (every.absorption or every.twist or every.arg_A or every.arg_rho),
        convective=every.speed > 0,
        floor=-max(heavy.depth, 0 if steklov_density else -np.inf),
        scale=1 / (softness * density * np.sum((high - low) ** 2)),
        density=density,
        least_impedance=1 / np.sqrt(max(heavy.slowness, max(light.slowness, 0) / density)),
        drift=np.sqrt(max(heavy.drift, light.drift / density)),
        absorption=max(heavy.absorption, light.absorption / density),
        lossy=("A",) * bool(every.arg_A) + ("rho",) * bool(every.arg_rho),
        sector=every.arg_A + every.arg_rho,
        massless=bool(light.softness > 0),
        sinks=bool(light.depth > 0),
    )


"""The sizes of the coefficients at sample points, whose largest values a survey keeps."""


class Measures(NamedTuple):
    """Fields whose largest values matter. Where ρ is 0, they take it for 1."""

    depth: Any  # −c/ρ, and what an imaginary b or a complex ρ may add
    softness: Any  # of A
    slowness: Any  # that over ρ
    drift: Any  # |b|²_{A⁻¹}/ρ
    twist: Any  # the same of Im b
    absorption: Any
    speed: Any
    arg_A: Any
    arg_rho: Any


def measured(A: np.ndarray, b: np.ndarray, c: np.ndarray, rho: np.ndarray) -> Measures:
    """Those of the coefficients' samples."""
    compliance, size = tensors.inverse(tensors.modulus(A)), np.where(rho == 0, 1, abs(rho))
    softness = compliance if A.ndim == 2 else np.trace(compliance)
    drift, twist = (
        (part * tensors.times(compliance, part[:, None])[:, 0]).sum(0) / size
        for part in (b.real, b.imag)
    )
    depth, absorption = twist / 4 - c.real / size, abs(c.imag) / size
    if np.iscomplexobj(rho):  # c/ρ is turned, and only c ≥ 0 stays within the `sector`
        turned = (depth.clip(0) + absorption) / np.cos(np.angle(rho)).clip(0.1)
        depth, absorption = (np.where(rho.imag, turned, one) for one in (depth, absorption))
    return Measures(
        *(depth, softness, softness / size, drift + twist, twist, absorption),
        *(abs(b).max(0), _argument(A), abs(np.angle(rho))),
    )


def _argument(A: np.ndarray) -> np.ndarray:
    """The largest |arg (Av, v)|, or π if that may pass π/2."""
    if A.ndim == 2 or np.isrealobj(A):
        return abs(np.angle(A if A.ndim == 2 else A[0, 0]))
    matrices = np.moveaxis(A, (0, 1), (2, 3))
    definite = np.linalg.eigvalsh(matrices.real)[..., 0] > 0
    real = np.where(definite[..., None, None], matrices.real, np.eye(len(A)))
    slopes = abs(np.linalg.eigvals(np.linalg.solve(real, matrices.imag))).max(-1)
    return np.where(definite, np.arctan(slopes), np.pi)


"""Samples of the coefficients, with a check that they make a problem that rtpost can solve."""


_SYMMETRY_TOLERANCE = 1e-12
_VALID_RHO = "real and positive, or complex, or 0 on whole regions"


def massless_cells(rho: Coefficient, domain: Domain) -> np.ndarray:
    """Flags for the cells on which ρ is the number 0."""
    flags = np.zeros(owned_cells(domain), bool)
    if rho.cellwise_constant:
        centres = SamplePoints(domain, cell_rule(domain.dim, 0).points, slice(0, len(flags)))
        return flags | (rho.at(centres)[0] == 0)
    for cells, entries in rho.pieces(domain):
        flags[cells] = entries[()] == 0
    return flags


def checked_samples(
    coefficients: Mapping[str, Coefficient], site: SamplePoints, massless: np.ndarray
) -> dict[str, np.ndarray]:
    """The values at the `site`. A and ρ are positive wherever they are real."""
    values = {name: coefficient.at(site) for name, coefficient in coefficients.items()}

    def require(name: str, valid: np.ndarray, quality: str) -> None:
        if len(site.indices) and not valid.all():
            flags = valid.all(axis=tuple(range(valid.ndim - 2)))
            point, cell = np.argwhere(~flags)[0]
            where = format_point(site.x[:, point, cell])
            every = np.broadcast_to(values[name], (*values[name].shape[:-2], *site.x.shape[1:]))
            found = every[..., point, cell].tolist()
            raise InputError(f"coefficient {name} must be {quality}, but at {where} it is {found}")

    for name, samples in values.items():
        require(name, np.isfinite(samples), "finite")
    if "magnetic" in values:
        require("magnetic", values["magnetic"].imag == 0, "real")
    A, rho = values["A"], values["rho"]
    require("rho", (rho.real > 0) | (rho.imag != 0) | massless[site.cells], _VALID_RHO)
    if A.ndim == 2:
        require("A", (A.real > 0) | (A.imag != 0), "positive")
        return values
    skew, lossy = abs(A - A.swapaxes(0, 1)), A.imag.any((0, 1))
    require("A", skew <= _SYMMETRY_TOLERANCE * abs(A).max((0, 1)), "symmetric")
    for size in range(1, len(A) + 1):
        minor = A[:size, :size]
        if size > 1:
            minor = tensors.definite_determinant(minor, tensors.adjugate(minor))
        require("A", np.where(lossy, minor != 0, minor.real > 0), "positive definite")
    return values
