"""How the error of each cell will fall when the cell is split, or cut into layers."""

from dataclasses import dataclass

import numpy as np

from rtpost._mesh.connectivity import entity_dofs
from rtpost._mesh.domain import Domain, cell_volumes, edge_lengths
from rtpost._mesh.primitives.reference_cell import edge_ends
from rtpost._mesh.refinement.layers import LAYER_RATIO, LayeredMesh, max_layer_depths
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.cells.singularities import sharp_edges, singular_exponents, vertices_at_poles
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_RING_DIGITS = 1.15  # per degree, by which a cell beside a singular one is more accurate than it
_LAYER_DIGITS = 0.8  # the same for layers
_AT_JUNCTIONS = 1  # over degree³: the share of a cell's error that layers leave where edges meet
_BY_A_VERTEX = 0.15  # the error of a cell that meets a sharp edge in a point, and not in an edge
_RINGS = 6  # of cells around a singular one, beyond which little of its error is left


def left_by_layers(degree: int, gamma: np.ndarray) -> np.ndarray:
    """The share of a singular cell's error that no number of layers removes."""
    return 10 ** (-_LAYER_DIGITS * (degree - gamma))


@dataclass(frozen=True)
class Cells:
    """What the model knows of each cell. An error falls like h^(2·rate)."""

    rates: np.ndarray  # the least of the exponents at the vertices, and of the degree
    singular_edges: np.ndarray  # (cells, edges): those that end at a singular vertex
    lengths: np.ndarray  # (cells, edges)
    volumes: np.ndarray
    most: np.ndarray  # (cells, vertices): how many layers there may be
    junctions: np.ndarray  # (cells, vertices): where three or more layered edges meet
    left: np.ndarray  # as `left_by_layers` gives it; 1 without layers
    contact: np.ndarray  # how much of the singularity a cell holds, for its size
    chords: np.ndarray  # (cells, edges): those that join layered vertices, but are not singular

    @classmethod
    def of(cls, problem: ScalarProblem, degree: int, *, layers: bool) -> "Cells":
        """Those of the problem's mesh, which may or may not get `layers`. Collective."""
        domain, ends = problem.domain, edge_ends(problem.domain.dim)
        gamma = np.minimum(singular_exponents(problem), degree)
        rates, singular = gamma.min(1), (gamma < degree)[:, ends].any(2)
        most, chords = np.zeros(gamma.shape, int), singular & False
        junctions = most > 0
        left, contact = np.ones((2, len(gamma)))
        if layers:
            sharp, meeting = sharp_edges(problem) if domain.dim == 3 else (chords, gamma < degree)
            most = max_layer_depths(domain, (meeting > 0) & ~vertices_at_poles(problem))
            chords, layered = (most > 0)[:, ends].all(2) & ~sharp, most.any(1)
            left[layered] = left_by_layers(degree, rates[layered])
            junctions = (most > 0) & (meeting > 2)
            junction = junctions.any(1)
            left[junction] = left[junction].clip(_AT_JUNCTIONS / degree**3)
            contact[layered & ~sharp.any(1) & ~junction] = _BY_A_VERTEX
        shapes = edge_lengths(domain), cell_volumes(domain)
        return cls(rates, singular, *shapes, most, junctions, left, contact, chords)

    def edges_to_split(self, domain: Domain, marked: np.ndarray, *, gently: bool) -> np.ndarray:
        """Each `marked` cell is bisected; or, if singular and not `gently`, halved at its vertex.

        At a junction, all cells around it are halved together. Collective.
        """
        longest = self.lengths == self.lengths.max(1, keepdims=True)
        halved = self.singular_edges.any(1, keepdims=True) & (not gently)
        edges = np.where(halved, self.singular_edges, longest) & marked[:, None]
        if not global_any(domain.comm, self.junctions):
            return edges
        centres = entity_dofs(domain, 0).summed(1.0 * self.junctions * marked[:, None]) > 0
        spokes = centres[:, edge_ends(domain.dim)].any(2)
        return np.where(self.junctions.any(1, keepdims=True), spokes, edges)

    def kept(self, depths: np.ndarray) -> np.ndarray:
        """The share of each cell's `core` error that is still there with so many layers."""
        layered = self.most > 0
        shares = layered * LAYER_RATIO ** (2 * self.rates[:, None] * depths)
        return shares.sum(1) / layered.sum(1).clip(1)


@dataclass(frozen=True)
class Errors:
    """The parts (modes, cells) of the errors, in units of each mode's tolerance.

    `core` is what a singular cell has without layers. Layers move it into their innermost cells,
    where it shrinks. They leave the part `singular`, which only splitting the cell lessens.
    It is not known how much a core would grow with fewer layers than were `laid` in each cell.
    """

    smooth: np.ndarray
    singular: np.ndarray
    core: np.ndarray
    laid: np.ndarray

    @classmethod
    def measured(cls, errors: np.ndarray, cells: Cells, degree: int) -> "Errors":
        """From the `errors` on a mesh without layers."""
        core = errors * (cells.rates < degree)
        return cls(errors - core, core * cells.left, core, 0 * cells.left)

    @classmethod
    def foreseen(
        cls, waves: np.ndarray, core: np.ndarray, cells: Cells, problem: ScalarProblem, degree: int
    ) -> "Errors":
        """With what the singularities add to the errors of `waves` in the nearest cells."""
        vertices, reached = entity_dofs(problem.domain, 0), cells.rates < degree
        ring, smooth = core * 10 ** (-_RING_DIGITS * (degree - cells.rates)), waves.copy()

        def around(values: np.ndarray) -> np.ndarray:
            return vertices.summed(np.repeat(values[:, None], cells.most.shape[1], 1)).sum(1)

        for distance in range(1, _RINGS + 1):
            count = around(reached * 1.0)
            ring = np.array([around(row) for row in ring]) / count.clip(1) * ~reached
            smooth += ring / distance ** (2 * degree)
            reached = count > 0
        return cls(smooth, core * cells.left, core, 0 * cells.left)

    @classmethod
    def in_layers(
        cls, errors: np.ndarray, cells: Cells, layers: LayeredMesh, degree: int
    ) -> "Errors":
        """Those of the coarse `cells`, from the `errors` in their `layers`. Collective."""
        inner = layers.vertex_depths.any(1)
        core, deep, outer = (
            layers.sum_by_parent(errors * flags)
            for flags in (inner, ~inner & (layers.levels > 0), ~inner)
        )
        cut = layers.depths.any(1)
        # From slab to slab the singular part falls by σ^(2γ), and the smooth part far more.
        rings = np.where(layers.depths.max(1) > 1, deep / LAYER_RATIO ** (2 * cells.rates), np.inf)
        singular = np.where(cut, np.minimum(outer, rings), outer * (cells.rates < degree))
        core = np.where(cut, core / cells.kept(layers.depths).clip(1e-300), singular)
        laid = layers.depths.sum(1) / np.count_nonzero(cells.most, axis=1).clip(1)
        return cls(outer - singular, np.where(cut, singular, core * cells.left), core, laid)

    def depths(self, cells: Cells, problem: ScalarProblem, allowed: float) -> np.ndarray:
        """The layers at each vertex that bring every mode's core to what is `allowed`."""
        vertices, layered = entity_dofs(problem.domain, 0), cells.most > 0
        shares = layered / layered.sum(1, keepdims=True).clip(1)
        loads = vertices.sum_from_cells(self.core.max(0)[:, None] * shares)
        rates, laid = (
            vertices.sum_from_cells(one[:, None] * shares)
            / vertices.sum_from_cells(shares).clip(1e-300)
            for one in (cells.rates, self.laid)
        )
        gains = LAYER_RATIO ** (2 * rates.clip(0.01))
        # Each vertex gets the same limit: the highest of these that will do.
        comm = problem.domain.comm
        limits = allowed / max(global_sum(comm, np.count_nonzero(loads)), 1) * 1.5 ** np.arange(8)
        depths = np.ceil(np.log((loads / limits[:, None]).clip(1)) / -np.log(gains))
        depths = np.maximum(depths, laid.round())
        enough = np.count_nonzero(global_sum(comm, (gains**depths) @ loads)[1:] <= allowed)
        return np.minimum(vertices.scatter_to_cells(depths[enough].astype(int)), cells.most)


@dataclass(frozen=True)
class Model:
    """Errors fall like h^(2·degree) where the solution is smooth, and slower at singular vertices.

    The cautions multiply the two kinds of exponent.
    """

    degree: int
    smooth_caution: float = 1.0
    singular_caution: float = 1.0

    def refined(
        self, errors: Errors, cells: Cells, children: Cells, parents: np.ndarray, dim: int
    ) -> Errors:
        """The children's errors."""
        rates, volume = cells.rates[parents], children.volumes / cells.volumes[parents]
        diameter = children.lengths.max(1) / cells.lengths.max(1)[parents]
        smooth = volume ** (1 + 2 * self.smooth_caution * self.degree / dim)
        singular = volume * diameter ** (2 * self.singular_caution * rates - min(dim, 2))
        still = children.rates < self.degree
        beside = ~still * 10 ** (-_RING_DIGITS * self.smooth_caution * (self.degree - rates))
        singular *= np.where(still, children.contact / cells.contact[parents], 1)
        core = errors.core[:, parents] * singular
        return Errors(
            errors.smooth[:, parents] * smooth + core * beside,
            errors.singular[:, parents] * (still * singular * children.left / cells.left[parents]),
            core * still,
            errors.laid[parents] - np.log(diameter) / np.log(LAYER_RATIO),
        )
