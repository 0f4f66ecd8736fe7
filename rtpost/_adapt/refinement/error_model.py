"""The error model: how the error of a cell falls when the cell is split, or cut into layers.

The error falls like h^(2p) where the modes are smooth, for the degree p, and like h^(2γ) at a
singularity r^γ. See docs/methods.md#the-default-loop and docs/methods.md#layers.
"""

from dataclasses import dataclass

import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.equation import Regularity
from rtpost._mesh.connectivity import entity_dofs
from rtpost._mesh.domain import Domain, edge_lengths, jacobian_determinants
from rtpost._mesh.reference_cell import edge_ends
from rtpost._mesh.refinement.layers import LAYER_RATIO, LayeredMesh, max_layer_depths
from rtpost._runtime.parallel import global_any, global_sum


def corner_angles(lengths: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """Each triangle's angle at its vertex of least `gamma`, from its edges' `lengths`.

    A narrower angle than `tuning.NARROW_ANGLE` counts as that, and so does any other kind of cell.
    """
    if gamma.shape[1] != 3:
        return np.full(len(lengths), tuning.NARROW_ANGLE)
    # Edge i is opposite vertex i.
    c, a, b = np.take_along_axis(lengths, (gamma.argmin(1)[:, None] + range(3)) % 3, 1).T
    cosines = (a**2 + b**2 - c**2) / (2 * a * b + 1e-300)
    return np.arccos(cosines.clip(-1, 1)).clip(tuning.NARROW_ANGLE)


def ring_share(ratio: float, angles: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The share of a singular cell's error that stays outside a copy shrunk by `ratio`.

    Polynomials converge slowest along the ring's diagonal, from σ = `ratio` to exp(iθ) for the
    cell's angle θ. Each of the `degrees` beyond γ divides the error by ρ², where ρ belongs to the
    Bernstein ellipse of that edge through the singular point 0.
    """
    cross = 2 * np.sqrt(ratio) * np.cos(angles / 2)
    return ((1 + ratio - cross) / (1 + ratio + cross)) ** degrees


@dataclass(frozen=True)
class CellRates:
    """The shape of each cell, and the rate at which its error falls."""

    exponents: np.ndarray  # the least of the γ at the vertices, and of the degree
    singular_edges: np.ndarray  # (cells, edges): flags for the edges at a singular vertex
    lengths: np.ndarray  # (cells, edges)
    volumes: np.ndarray
    angles: np.ndarray  # as `corner_angles` gives them
    max_layers: np.ndarray  # (cells, vertices): how many layers there may be
    junctions: np.ndarray  # (cells, vertices): where three or more layered edges meet
    irreducible: np.ndarray  # the share of a cell's error that no number of layers removes
    singular_weight: np.ndarray  # how much of the singularity a cell holds, for its size
    chords: np.ndarray  # (cells, edges): edges that join layered vertices, but are not sharp

    @classmethod
    def of(cls, regularity: Regularity, degree: int, *, layers: bool) -> "CellRates":
        """The rates for elements of this `degree`, on a mesh that may get `layers`. Collective."""
        domain, ends = regularity.domain, edge_ends(regularity.domain.dim)
        gamma = np.minimum(regularity.exponents(), degree)
        rates, singular = gamma.min(1), (gamma < degree)[:, ends].any(2)
        max_layers, chords = np.zeros(gamma.shape, int), singular & False
        junctions = max_layers > 0
        irreducible, singular_weight = np.ones((2, len(gamma)))
        angles = corner_angles(lengths := edge_lengths(domain), gamma)
        if layers:
            sharp, meeting = (
                regularity.sharp_edges() if domain.dim == 3 else (chords, gamma < degree)
            )
            max_layers = max_layer_depths(domain, (meeting > 0) & ~regularity.poles())
            chords, layered = (max_layers > 0)[:, ends].all(2) & ~sharp, max_layers.any(1)
            irreducible[layered] = ring_share(LAYER_RATIO, angles, degree - rates)[layered]
            junctions = (max_layers > 0) & (meeting > 2)
            junction = junctions.any(1)
            irreducible[junction] = irreducible[junction].clip(tuning.JUNCTION_SHARE / degree**3)
            singular_weight[layered & ~sharp.any(1) & ~junction] = tuning.VERTEX_CONTACT
        shapes = lengths, jacobian_determinants(domain), angles
        return cls(
            rates, singular, *shapes, max_layers, junctions, irreducible, singular_weight, chords
        )

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return self.max_layers.shape[1] - 1

    def edges_to_split(
        self, domain: Domain, marked: np.ndarray, *, bisect_only: bool
    ) -> np.ndarray:
        """Flags (cells, edges) for the edges whose splitting refines the `marked` cells.

        A cell is bisected; or, if it is singular and not `bisect_only`, halved at its vertex.
        A wide angle with layers is bisected first. At a junction, all cells around it are halved
        together. Collective.
        """
        longest = self.lengths == self.lengths.max(1, keepdims=True)
        halved = self.singular_edges.any(1, keepdims=True) & (not bisect_only)
        halved &= ((self.angles < tuning.WIDE_ANGLE) | (self.irreducible == 1))[:, None]
        edges = np.where(halved, self.singular_edges, longest) & marked[:, None]
        if not global_any(domain.comm, self.junctions):
            return edges
        centres = entity_dofs(domain, 0).summed(1.0 * self.junctions * marked[:, None]) > 0
        spokes = centres[:, edge_ends(domain.dim)].any(2)
        return np.where(self.junctions.any(1, keepdims=True), spokes, edges)

    def core_shares(self, depths: np.ndarray) -> np.ndarray:
        """The share of each cell's `core` error that is still there with `depths` layers."""
        layered = self.max_layers > 0
        shares = layered * LAYER_RATIO ** (2 * self.exponents[:, None] * depths)
        return shares.sum(1) / layered.sum(1).clip(1)


@dataclass(frozen=True)
class CellErrors:
    """The parts (modes, cells) of the errors, in units of each mode's tolerance.

    `core` is what a singular cell has without layers. Layers move it into their innermost cells,
    where it shrinks. They leave the part `singular`, which only splitting the cell lessens.
    `smooth` is all the rest. `layers_cut` is how many layers each cell had when its error was
    measured; it is not known how much its core would grow with fewer.
    """

    smooth: np.ndarray
    singular: np.ndarray
    core: np.ndarray
    layers_cut: np.ndarray

    @classmethod
    def measured(cls, errors: np.ndarray, cells: CellRates, degree: int) -> "CellErrors":
        """The parts of the `errors` that a solve has found on a mesh without layers."""
        core = errors * (cells.exponents < degree)
        left = cells.irreducible
        if cells.dim == 2:
            left = (tuning.RING_FACTOR * left).clip(max=1)
        return cls(errors - core, core * left, core, 0 * left)

    @classmethod
    def predicted(
        cls, waves: np.ndarray, core: np.ndarray, cells: CellRates, domain: Domain, degree: int
    ) -> "CellErrors":
        """The parts before any solve, from the predicted errors of `waves` and singular `core`s.

        Each singularity adds to the smooth errors of the rings of cells around it. Collective.
        """
        vertices, reached = entity_dofs(domain, 0), cells.exponents < degree
        ring, smooth = (
            core * ring_share(1 / 2, cells.angles, degree - cells.exponents),
            waves.copy(),
        )

        def around(values: np.ndarray) -> np.ndarray:
            return vertices.summed(np.repeat(values[:, None], cells.max_layers.shape[1], 1)).sum(1)

        for distance in range(1, tuning.RINGS + 1):
            count = around(reached * 1.0)
            ring = np.array([around(row) for row in ring]) / count.clip(1) * ~reached
            smooth += ring / distance ** (2 * degree)
            reached = count > 0
        return cls(smooth, core * cells.irreducible, core, 0 * cells.irreducible)

    @classmethod
    def measured_in_layers(
        cls, errors: np.ndarray, cells: CellRates, layers: LayeredMesh, degree: int
    ) -> "CellErrors":
        """The parts in the coarse `cells`, from the `errors` in their `layers`. Collective."""
        inner = layers.vertex_depths.any(1)
        core, deep, outer = (
            layers.sum_by_parent(errors * flags)
            for flags in (inner, ~inner & (layers.levels > 0), ~inner)
        )
        cut = layers.depths.any(1)
        # From slab to slab the singular part falls by σ^(2γ), and the smooth part far more.
        rings = np.where(
            layers.depths.max(1) > 1, deep / LAYER_RATIO ** (2 * cells.exponents), np.inf
        )
        singular = np.where(cut, np.minimum(outer, rings), outer * (cells.exponents < degree))
        core = np.where(cut, core / cells.core_shares(layers.depths).clip(1e-300), singular)
        layers_cut = layers.depths.sum(1) / np.count_nonzero(cells.max_layers, axis=1).clip(1)
        return cls(
            outer - singular, np.where(cut, singular, core * cells.irreducible), core, layers_cut
        )

    def layer_depths(self, cells: CellRates, domain: Domain, allowed: float) -> np.ndarray:
        """How many layers each vertex needs, so that every mode's core is within `allowed`."""
        vertices, layered = entity_dofs(domain, 0), cells.max_layers > 0
        shares = layered / layered.sum(1, keepdims=True).clip(1)
        loads = vertices.sum_from_cells(self.core.max(0)[:, None] * shares)
        rates, layers_cut = (
            vertices.sum_from_cells(one[:, None] * shares)
            / vertices.sum_from_cells(shares).clip(1e-300)
            for one in (cells.exponents, self.layers_cut)
        )
        gains = LAYER_RATIO ** (2 * rates.clip(0.01))
        # Each vertex gets the same limit: the highest of these that will do.
        comm = domain.comm
        limits = allowed / max(global_sum(comm, np.count_nonzero(loads)), 1) * 1.5 ** np.arange(8)
        depths = np.ceil(np.log((loads / limits[:, None]).clip(1)) / -np.log(gains))
        depths = np.maximum(depths, layers_cut.round())
        enough = np.count_nonzero(global_sum(comm, (gains**depths) @ loads)[1:] <= allowed)
        return np.minimum(vertices.scatter_to_cells(depths[enough].astype(int)), cells.max_layers)


@dataclass(frozen=True)
class ErrorModel:
    """Errors fall like h^(2·degree) where the solution is smooth, and slower at singular vertices.

    The two factors multiply the exponents, and are corrected from solve to solve.
    """

    degree: int
    smooth_factor: float = 1.0
    singular_factor: float = 1.0

    def children_errors(
        self,
        errors: CellErrors,
        cells: CellRates,
        children: CellRates,
        parents: np.ndarray,
    ) -> CellErrors:
        """The errors of the `children`, whose `parents` among the `cells` have these `errors`."""
        rates, volume = cells.exponents[parents], children.volumes / cells.volumes[parents]
        diameter = children.lengths.max(1) / cells.lengths.max(1)[parents]
        # Any of a cell's edges may lie along the wave, so a bisection may gain little.
        power, unit = 2 * self.smooth_factor * self.degree, cells.lengths.max(1)[parents, None]
        before, after = (
            (one / unit) ** power for one in (cells.lengths[parents], children.lengths)
        )
        smooth = volume * (after.sum(1) / before.sum(1)).clip(max=1)
        singular = volume * diameter ** (2 * self.singular_factor * rates - min(cells.dim, 2))
        still = children.exponents < self.degree
        beside = ~still * ring_share(
            1 / 2, cells.angles[parents], self.smooth_factor * (self.degree - rates)
        )
        singular *= np.where(still, children.singular_weight / cells.singular_weight[parents], 1)
        core = errors.core[:, parents] * singular
        return CellErrors(
            errors.smooth[:, parents] * smooth + core * beside,
            errors.singular[:, parents]
            * (still * singular * children.irreducible / cells.irreducible[parents]),
            core * still,
            errors.layers_cut[parents] - np.log(diameter) / np.log(LAYER_RATIO),
        )
