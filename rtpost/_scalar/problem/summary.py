"""The validation of the coefficients A, b, c and ρ on a mesh, and a summary of their sizes.

Start at `summarise_coefficients`. It first samples the coefficients, and then encloses those that
vary within cells; see docs/coefficients.md#ranges.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import basix
import numpy as np

from rtpost._coefficients.cell_ranges import CellRanges, find_cell_ranges, rounding_length
from rtpost._coefficients.coefficient import Coefficient, Coefficients
from rtpost._coefficients.sites import SamplePoints, Subsimplices
from rtpost._mesh import tensors
from rtpost._mesh.distortion import barycentric_rounding
from rtpost._mesh.domain import (
    Domain,
    bounding_box,
    diameters,
    num_owned_cells,
)
from rtpost._mesh.elements import cell_rule
from rtpost._mesh.reference_cell import simplex
from rtpost._mesh.simplices import format_point
from rtpost._mesh.tensors import batches, largest_by_cell
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any, global_max, global_min, global_sum, shared_errors

_CRITICAL_GROWTH = 2.0  # the power of 1/r that is assumed of a pole whose growth is unknown
_SYMMETRY_TOLERANCE = 1e-12  # of A, relative to its largest entry
_VERTEX_OFFSET = 1e-4  # of the samples near vertices, as a share of the way to the centroid
_MAX_POINT_ROUNDING = 1e-5  # relative to a cell; with more, those samples could round onto a pole
_VALID_RHO = "real and positive, or complex, or 0 on whole regions"


@dataclass(frozen=True)
class CoefficientSummary:
    """The kind, the sizes and the singularities of a problem's coefficients on one mesh.

    `real`, `convective` and `floor` rest on the coefficients' ranges where those are known, and the
    other sizes on samples. Below, a is the reciprocal of the trace of A⁻¹, or A itself for a
    scalar.
    """

    real: bool  # whether all coefficients are real
    convective: bool  # whether b ≠ 0
    floor: float  # no eigenvalue has a smaller real part, unless the problem's `floor_is_unknown`
    scale: float  # a/(ρ·diameter²), a small but typical distance between low eigenvalues
    density: float  # about the total mass over the volume
    least_impedance: float  # the least √(a·ρ)
    drift: float  # the largest |b|_{A⁻¹}/√ρ
    absorption: float  # the largest |Im c|/ρ
    lossy: tuple[str, ...]  # which of "A" and "rho" are complex
    sector: float  # the largest |arg A| plus the largest |arg ρ|
    massless: bool  # whether ρ = 0 in some cells
    negative_where_massless: bool  # whether the energy may be negative in such a cell
    # The rest is filled in only if some coefficient varies within cells. The keys and tuples are
    # the coefficients' names, but a lossy coefficient is called "complex A" or "complex rho".
    ranges: Mapping[str, CellRanges] = field(default_factory=dict)
    only_sampled: tuple[str, ...] = ()  # whose ranges cannot be found
    singular: tuple[str, ...] = ()  # with a pole, or with a zero though they must be positive
    unfitted_jumps: tuple[str, ...] = ()  # with a jump or a kink that the mesh does not follow
    poles: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))  # (poles, dim), all ranks'
    strongly_singular: np.ndarray | None = None  # by cell: a singularity worse than c = 1/r
    c_contrast: float = 0.0  # the largest oscillation of c, in units of its cell's A/h²
    rho_contrast: float = 0.0  # the largest oscillation of ρ, in units of its cell's least ρ
    rounding: float = 0.0  # the domain's `rounding_length`

    def diffusion_energy(self, value: float) -> float:
        """A low estimate of (A∇p, ∇p) for a mode of unit mass with the eigenvalue `value`."""
        return float(np.clip(value - self.floor, 0, abs(value))) + self.scale


def summarise_coefficients(
    domain: Domain,
    coefficients: Coefficients,
    steklov_density: float,
    coarser: CoefficientSummary | None = None,
) -> CoefficientSummary:
    """Sample and bound the coefficients in every cell, and refuse invalid ones. Collective.

    `steklov_density` is the mass on the boundary over the domain's volume. The summary on a
    `coarser` mesh supplies the growth of poles whose cells have become too small to show it.
    """
    massless = massless_cells(coefficients["rho"], domain)
    summary = _summary_of_samples(domain, coefficients, steklov_density, massless)
    if all(one.cellwise_constant for one in coefficients.values()):
        return summary
    comm = domain.comm
    found = {
        name: find_cell_ranges(one, domain, positive=name in {"A", "rho"} - {*summary.lossy})
        for name, one in coefficients.items()
    }
    imaginary = [name for name, one in found.items() if one and global_any(comm, one.imaginary)]
    lossy = tuple(name for name in ("A", "rho") if name in (*summary.lossy, *imaginary))
    # Complex values have no order, so they get keys that the comparison problems do not look up.
    found = {"complex " * (name in lossy) + name: one for name, one in found.items()}
    ranges = {name: one for name, one in found.items() if one}
    # Cells that are too small to show how a pole grows keep the power of the coarser mesh.
    for name, one in ranges.items():
        earlier = coarser.ranges.get(name) if coarser else None
        known = earlier.growth if earlier else np.full((2, 1), _CRITICAL_GROWTH)
        for powers, before in zip(one.growth, known, strict=True):
            powers[np.isnan(powers)] = global_max(comm, before)
    floor = summary.floor
    if "c" in ranges and "rho" in ranges:
        floor = min(floor, global_min(comm, potential_lower_bounds(ranges["c"].low, ranges["rho"])))
    b, c, rho = (ranges.get(name) for name in ("b", "c", "rho"))
    negative = c is not None and global_any(comm, c.low[massless] < 0)
    convective = b is not None and global_any(comm, [b.low, b.high, b.imaginary])
    jumping = [name for name, one in ranges.items() if global_any(comm, one.unfitted_jumps)]
    return replace(
        summary,
        real=summary.real and not imaginary,
        lossy=lossy,
        negative_where_massless=summary.negative_where_massless or negative,
        convective=summary.convective or convective,
        floor=floor,
        ranges=ranges,
        only_sampled=tuple(name for name in found if name not in ranges),
        singular=tuple(name for name, one in ranges.items() if global_any(comm, one.singular)),
        unfitted_jumps=tuple(jumping),
        poles=np.concatenate(comm.allgather(_pole_coordinates(domain, ranges))),
        strongly_singular=_strongly_singular_cells(ranges, domain.dim),
        c_contrast=_c_contrast(domain, ranges),
        rho_contrast=global_max(comm, _relative_oscillation(rho)) if rho else 0,
        rounding=rounding_length(domain),
    )


def potential_lower_bounds(low: np.ndarray, rho: CellRanges) -> np.ndarray:
    """A lower bound on c/ρ in each cell, if c is at least `low`; ∞ in one without mass."""
    with np.errstate(divide="ignore", invalid="ignore"):
        quotients = low / np.where(low < 0, np.maximum(rho.low, 0), rho.high)
    return np.where(rho.high > 0, quotients, np.inf)


def massless_cells(rho: Coefficient, domain: Domain) -> np.ndarray:
    """Flags for the cells on which ρ is the number 0."""
    flags = np.zeros(num_owned_cells(domain), bool)
    if rho.cellwise_constant:
        centres = SamplePoints(domain, cell_rule(domain.dim, 0).points, slice(0, len(flags)))
        return flags | (rho.at(centres)[0] == 0)
    for cells, entries in rho.pieces(domain):
        flags[cells] = entries[()] == 0
    return flags


def _c_contrast(domain: Domain, ranges: Mapping[str, CellRanges]) -> float:
    if "A" not in ranges or "c" not in ranges:
        return 0.0
    stiffness = largest_by_cell(abs(ranges["A"].high))
    return global_max(domain.comm, ranges["c"].oscillation * diameters(domain) ** 2 / stiffness)


def _relative_oscillation(rho: CellRanges) -> np.ndarray:
    return rho.oscillation / (abs(rho.low) + 1e-150 * rho.oscillation + 1e-300)


def _strongly_singular_cells(ranges: Mapping[str, CellRanges], dim: int) -> np.ndarray | None:
    """Flags for the cells with any singularity but a pole of c like 1/r or weaker, in 2D or 3D."""
    flags = [
        one.singular & ~((name == "c" and dim > 1) & one.poles.any(0) & np.isfinite(one.residues))
        for name, one in ranges.items()
    ]
    return np.any(flags, axis=0) if flags else None


def _pole_coordinates(domain: Domain, ranges: Mapping[str, CellRanges]) -> np.ndarray:
    places = [np.empty((0, domain.dim))]
    for one in ranges.values():
        cells = np.flatnonzero(one.poles.any(0))
        points = one.poles[1:, cells].T[:, None].repeat(domain.dim + 1, 1)
        places += [Subsimplices(domain, cells, 0.0, points).centres]
    return np.concatenate(places)


def _summary_of_samples(
    domain: Domain, coefficients: Coefficients, steklov_density: float, massless: np.ndarray
) -> CoefficientSummary:
    """The part of the summary that samples give. Collective."""
    comm, dim = domain.comm, domain.dim
    points = cell_rule(dim, 2).points
    # Faults often show first near vertices, but a coefficient may vanish on the boundary itself.
    near_vertices = basix.geometry(simplex(dim)) * (1 - _VERTEX_OFFSET) + _VERTEX_OFFSET / (dim + 1)
    extremes: list[Any] = [np.full((2, len(_SampleSizes.__annotations__)), -np.inf)]
    sums = np.zeros(2)
    with shared_errors(comm):
        for cells in batches(num_owned_cells(domain), len(points) * dim**2):
            distinct = barycentric_rounding(domain, cells) < _MAX_POINT_ROUNDING
            probes = SamplePoints(domain, near_vertices, cells).subset(distinct)
            _checked_samples(coefficients, probes, massless)
            values = _checked_samples(coefficients, SamplePoints(domain, points, cells), massless)
            sizes = _sample_sizes(*(values[name] for name in ("A", "b", "c", "rho")))
            cell_maxima = np.array([np.broadcast_to(one.max(0), distinct.shape) for one in sizes])
            kinds = ~massless[cells], massless[cells]
            extremes.append([cell_maxima[:, kind].max(1, initial=-np.inf) for kind in kinds])
            means = sizes.inverse_A.mean(), abs(values["rho"]).mean()
            sums += (cells.stop - cells.start) * np.array(means)
    largest = np.max(comm.allgather(np.max(extremes, 0)), axis=0)
    with_mass, without_mass = (_SampleSizes(*row) for row in largest)
    every, (low, high) = _SampleSizes(*np.maximum(with_mass, without_mass)), bounding_box(domain)
    inverse_A, density = global_sum(comm, sums) / domain.cells + (0, steklov_density)
    if not density:
        raise InputError(
            "the problem has no mass, and so no eigenvalues: rho is 0 everywhere, and no boundary "
            "has a Steklov condition"
        )
    inverse_A_rho = max(with_mass.inverse_A_rho, max(without_mass.inverse_A_rho, 0) / density)
    return CoefficientSummary(
        real=not (every.absorption or every.imaginary_drift or every.arg_A or every.arg_rho),
        convective=every.speed > 0,
        floor=-max(with_mass.depth, 0 if steklov_density else -np.inf),
        scale=1 / (inverse_A * density * np.sum((high - low) ** 2)),
        density=density,
        least_impedance=1 / np.sqrt(inverse_A_rho),
        drift=np.sqrt(max(with_mass.drift, without_mass.drift / density)),
        absorption=max(with_mass.absorption, without_mass.absorption / density),
        lossy=("A",) * bool(every.arg_A) + ("rho",) * bool(every.arg_rho),
        sector=every.arg_A + every.arg_rho,
        massless=bool(without_mass.inverse_A > 0),
        negative_where_massless=bool(without_mass.depth > 0),
    )


class _SampleSizes(NamedTuple):
    """Sizes (points, cells) of the coefficients at samples. Where ρ is 0, it is taken as 1."""

    depth: Any  # −c/ρ, and what an imaginary b or a complex ρ may add
    inverse_A: Any  # the trace of |A|⁻¹
    inverse_A_rho: Any  # the trace of |A|⁻¹, over ρ
    drift: Any  # |b|²_{A⁻¹}/ρ
    imaginary_drift: Any  # |Im b|²_{A⁻¹}/ρ
    absorption: Any  # |Im c|/ρ
    speed: Any  # the largest |bᵢ|
    arg_A: Any
    arg_rho: Any


def _sample_sizes(A: np.ndarray, b: np.ndarray, c: np.ndarray, rho: np.ndarray) -> _SampleSizes:
    """The sizes of samples of the four coefficients."""
    compliance, size = tensors.inverse(tensors.modulus(A)), np.where(rho == 0, 1, abs(rho))
    inverse_A = compliance if A.ndim == 2 else np.trace(compliance)
    drift, imaginary_drift = (
        (part * tensors.times(compliance, part[:, None])[:, 0]).sum(0) / size
        for part in (b.real, b.imag)
    )
    depth, absorption = imaginary_drift / 4 - c.real / size, abs(c.imag) / size
    if np.iscomplexobj(rho):  # c/ρ is rotated, and only c ≥ 0 stays within the `sector`
        rotated = (depth.clip(0) + absorption) / np.cos(np.angle(rho)).clip(0.1)
        depth, absorption = (np.where(rho.imag, rotated, one) for one in (depth, absorption))
    weighted = inverse_A / size, drift + imaginary_drift, imaginary_drift, absorption
    arguments = _largest_argument(A), abs(np.angle(rho))
    return _SampleSizes(depth, inverse_A, *weighted, abs(b).max(0), *arguments)


def _largest_argument(A: np.ndarray) -> np.ndarray:
    """The largest |arg (Av, v)|, or π if that may pass π/2."""
    if A.ndim == 2 or np.isrealobj(A):
        return abs(np.angle(A if A.ndim == 2 else A[0, 0]))
    matrices = np.moveaxis(A, (0, 1), (2, 3))
    definite = np.linalg.eigvalsh(matrices.real)[..., 0] > 0
    real = np.where(definite[..., None, None], matrices.real, np.eye(len(A)))
    slopes = abs(np.linalg.eigvals(np.linalg.solve(real, matrices.imag))).max(-1)
    return np.where(definite, np.arctan(slopes), np.pi)


def _checked_samples(
    coefficients: Coefficients, site: SamplePoints, massless: np.ndarray
) -> dict[str, np.ndarray]:
    """The coefficients' values at the `site`, which must make a valid problem.

    All must be finite, A must be symmetric, and A and ρ must be positive wherever they are real.
    """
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
