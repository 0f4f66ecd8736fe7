"""Trial functions: their conformity, their Gram matrices, and how many eigenvalues they reveal."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from rtpost_checker import polynomials as exact
from rtpost_checker.balls import Ball
from rtpost_checker.counts import Form, at_most, bernstein_tables
from rtpost_checker.errors import require
from rtpost_checker.inertia import nonpositive
from rtpost_checker.mesh import Mesh

_BATCH = 100_000  # numbers in one array


@dataclass(frozen=True)
class Norm:
    """The claim that a(v, v) + shift·(ρv, v) ≥ share·(A∇v, ∇v) + (wv, v) + ⟨βv, v⟩.

    w is `cell_weights`, and β is `facet_weights` on the Robin facets. Unless it holds term by
    term, a count of `order` proves it.
    """

    shift: float
    share: float
    cell_weights: np.ndarray
    facet_weights: np.ndarray
    order: int

    def surplus(self, mesh: Mesh) -> Form:
        """The left side less the right."""
        shifted = Form.at(mesh, -self.shift)
        on_facets = shifted.on_facets - self.facet_weights * mesh.tiling.robin
        return Form(shifted.kept - self.share, shifted.on_cells - self.cell_weights, on_facets)

    def check(self, mesh: Mesh) -> None:
        """Prove it."""
        positive = self.share > 0 and np.all(self.cell_weights > 0)
        require(positive and np.all(self.facet_weights >= 0), "a weight of a norm is too small")
        form = self.surplus(mesh)
        on_facets = (self.facet_weights <= mesh.tiling.alpha)[mesh.tiling.robin]
        plain = form.kept.lower >= 0 and np.all(form.on_cells.lower >= 0) and np.all(on_facets)
        require(
            plain or not at_most(mesh, form, self.order),
            "the shifted energy could not be shown to bound its norm",
        )


@dataclass(frozen=True)
class Trial:
    """Functions ψ with fluxes σ, and the `values` Λ that they nearly are eigenfunctions for.

    `psi` is (cells, functions, Bernstein coefficients). `flux` has one more axis before the last,
    for the polynomials tᵢ in σ = Σ tᵢ (x − xᵢ)/(d|K|). On facet i, σ·n is tᵢ over the facet's area.
    """

    degree: int
    values: np.ndarray
    psi: np.ndarray
    flux: np.ndarray
    norm: Norm

    def check_conformity(self, mesh: Mesh) -> None:
        """ψ must be continuous and 0 on the Dirichlet facets, and σ·n must not jump.

        On a Robin facet without a weight, α and σ·n must be 0.
        """
        dim, tiling = mesh.dim, mesh.tiling
        members = exact.on_facets(dim, self.degree)
        traces = self.psi[:, :, members].swapaxes(1, 2)
        require(not traces[tiling.dirichlet].any(), "a function is not 0 on a Dirichlet facet")
        cells, facets = np.divmod(tiling.pairs, dim + 1)
        require(np.array_equal(*traces[cells, facets]), "a function is not continuous")
        outflows = self.flux[:, :, np.arange(dim + 1)[:, None], members].swapaxes(1, 2)
        mine, theirs = outflows[cells, facets]
        require(np.array_equal(mine, -theirs), "the normal component of a flux jumps")
        free = tiling.robin & (self.norm.facet_weights == 0)
        exact_there = not (outflows[free].any() or tiling.alpha[free].any())
        require(exact_there, "a flux does not obey a condition that has no weight")


class Pencil:
    """The matrices K of a, M of the mass, and R ≥ that of the residuals (Lemma 5), for a trial."""

    def __init__(self, mesh: Mesh, trial: Trial) -> None:
        trial.check_conformity(mesh)
        trial.norm.check(mesh)
        self.shift, self.values = trial.norm.shift, trial.values
        step = max(_BATCH // trial.flux[0].size, 1)
        batches = [slice(start, start + step) for start in range(0, len(trial.psi), step)]
        sums = Ball.joined([_grams(mesh, trial, cells)[None] for cells in batches], 0).sum()
        self.energy, self.mass, self.residual = sums[0], sums[1], sums[2]

    def found_below(self, high: float) -> int:
        """At least so many eigenvalues are smaller than `high` (Theorem 4)."""
        return len(self.values) - nonpositive(self.mass * high - self.energy)

    def found_between(self, low: float, high: float) -> int:
        """At least so many eigenvalues lie strictly between the two (Theorem 6)."""
        unit = abs(high + self.shift)  # any will do, and this one keeps the cubes in range
        x, y, values = ((Ball.of(one) + self.shift) / unit for one in (low, high, self.values))
        if not (low < high and x.lower > 0):
            return 0
        products, sums = values[:, None] * values, values[:, None] + values
        matrix = (
            (products - x * y) * (self.energy + self.mass * self.shift) / unit
            + (x * y * sums - (x + y) * products) * self.mass
            + x * y * self.residual / unit
        )
        return len(self.values) - nonpositive(-matrix)


def _grams(mesh: Mesh, trial: Trial, cells: slice) -> Ball:
    """What some cells add to K, M and R. Each function is expanded in an orthonormal basis."""
    dim, norm, values = mesh.dim, trial.norm, trial.values[:, None]
    psi, flux, volumes = Ball.of(trial.psi[cells]), Ball.of(trial.flux[cells]), mesh.volumes[cells]
    count, functions, size = psi.middle.shape
    to_values, to_derivatives, to_traces = bernstein_tables(dim, trial.degree)
    to_components, to_divergence = _flux_tables(dim, trial.degree)

    def gram(fields: Ball, weights: Ball) -> Ball:
        rows = fields.reshape(len(fields.middle), functions, -1)
        return (rows @ rows.mT * weights[:, None, None]).sum()

    # A constant has no gradient, and taking one away keeps the radius small.
    derivatives = ((psi - psi[..., :1]) @ to_derivatives).reshape(count, functions, dim, size)
    gradients, fields = mesh.slopes[cells, None] @ derivatives, psi @ to_values
    c, rho = Ball.of(mesh.c[cells]), Ball.of(mesh.rho[cells])
    energy, mass = gram(gradients, volumes) + gram(fields, c * volumes), gram(fields, rho * volumes)

    sigma = flux.reshape(count, functions, -1) / (volumes * dim)[:, None, None]
    components = (sigma @ to_components).reshape(count, functions, dim, -1)
    sigmas = mesh.edges[cells, None] @ components
    gaps = Ball.joined([sigmas[..., :size] - gradients, sigmas[..., size:]], 3)
    imbalance = sigma @ to_divergence + (rho[:, None, None] * values - c[:, None, None]) * fields
    residual = gram(gaps, volumes / norm.share)
    residual += gram(imbalance, volumes / norm.cell_weights[cells])

    for i, to_trace in enumerate(to_traces):
        if len(rows := np.flatnonzero(mesh.tiling.robin[cells, i])):
            areas, alpha = mesh.areas[cells, i][rows], mesh.tiling.alpha[cells, i][rows]
            traces, outflows = psi[rows] @ to_trace, flux[rows, :, i] @ to_trace
            misfit = outflows / areas[:, None, None] + traces * alpha[:, None, None]
            energy += gram(traces, areas * alpha)
            # Where β is 0, `check_conformity` has seen to it that the misfit is 0 too.
            weights = norm.facet_weights[cells, i][rows]
            residual += gram(misfit, areas * (weights > 0) / np.where(weights > 0, weights, 1))
    return Ball.joined([energy[None], mass[None], residual[None]], 0)


@cache
def _flux_tables(dim: int, degree: int) -> tuple[Ball, Ball]:
    """Each field B·(x − xᵢ) by its components along the edges from corner 0; its divergence."""
    b, axes = exact.coordinates(dim), range(1, dim + 1)
    fields = [
        [member * (b[a] - int(a == i)) for a in axes]
        for i in range(dim + 1)
        for member in exact.bernstein(dim, degree)
    ]
    divergences = [sum(map(exact.along_edge, field, axes)) for field in fields]
    components = exact.moments([one for field in fields for one in field], degree + 1)
    return components.reshape(len(fields), -1), exact.moments(divergences, degree)
