"""Ever finer meshes from one set of errors, by rounds of bisection that the error model steers.

Errors are (modes, cells), in tolerances, so that 1 is the aim. All is collective.
See docs/methods.md#the-default-loop.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.equation import Regularity
from rtpost._adapt.refinement.error_model import CellErrors, CellRates, ErrorModel
from rtpost._adapt.refinement.marking import mark_all_but
from rtpost._mesh.domain import Domain, num_owned_cells
from rtpost._mesh.refinement.bisection import (
    divisible_cells,
    lone_edges,
    split_edges,
    split_lone_edges,
)
from rtpost._runtime.parallel import global_any, global_max, global_sum


@dataclass(frozen=True)
class GradedMesh:
    """A mesh, the layers that are still to be cut into it, and the error predicted after that."""

    domain: Domain
    depths: np.ndarray  # (cells, dim + 1): how many layers each vertex is to get
    error: float  # of the worst mode
    ancestors: np.ndarray  # each cell's ancestor in the mesh with which grading began

    @classmethod
    def given(cls, domain: Domain, error: float) -> "GradedMesh":
        """The `domain` as it is."""
        return cls(domain, np.zeros(0, int), error, np.arange(num_owned_cells(domain)))

    @property
    def cells(self) -> int:
        """How many cells there will be at most, with the layers."""
        layers = global_sum(self.domain.comm, int(self.depths.sum()))
        return self.domain.cells + self.domain.dim * layers

    def unknowns(self, on_mesh: Callable[[Domain], int]) -> int:
        """About how many unknowns there will be, given their number `on_mesh` without layers."""
        return on_mesh(self.domain) * self.cells // self.domain.cells


def graded_meshes(
    regularity: Regularity,
    rates: CellRates,
    errors: CellErrors,
    oscillation: np.ndarray,
    model: ErrorModel,
    fits: Callable[[GradedMesh], bool],
) -> Iterator[GradedMesh]:
    """Ever finer meshes, until each mode's predicted error is below 1, or the next would not fit.

    `oscillation` holds the further errors from coefficients that jump or kink within cells. The
    worst cells are split first, so each mesh is a good one to stop at.
    """
    domain, comm = regularity.domain, regularity.domain.comm
    layers = global_any(comm, rates.max_layers)
    amplitudes = regularity.oscillations(oscillation.any(0))
    # Where oscillation dominates, the prediction is reliable, and the goal needs less margin.
    reliable = global_sum(comm, (oscillation - errors.smooth - errors.singular).sum(1)) > 0
    goal = np.where(reliable, max(tuning.GOAL.values()), tuning.GOAL[domain.dim])
    ancestors, deepest = np.arange(len(rates.volumes)), np.inf
    mesh, reducible = _with_layers(domain, ancestors, rates, errors, oscillation, deepest)
    while layers and not fits(mesh) and global_any(comm, mesh.depths):
        deepest = global_max(comm, mesh.depths) - 1
        mesh, reducible = _with_layers(domain, ancestors, rates, errors, oscillation, deepest)
    is_new, chord_rounds = layers, 0
    while True:
        chords = rates.chords & (mesh.depths > 0).any(1, keepdims=True)
        splitting_chords = (
            layers and chord_rounds < tuning.CHORD_ROUNDS and global_any(comm, chords)
        )
        split = split_edges
        if splitting_chords:
            # Splitting further edges for conformity would add cells at the layered vertices.
            alone = domain.dim == 2 and chord_rounds < tuning.LONE_ROUNDS
            if alone and global_any(comm, lone := lone_edges(domain, chords)):
                split, chords = split_lone_edges, lone
            choices, chord_rounds = iter([chords]), chord_rounds + 1
        else:
            if is_new and fits(mesh):
                yield mesh
            free, chord_rounds = reducible * divisible_cells(domain), 0
            sums, stuck = global_sum(comm, np.array([free.sum(1), (reducible - free).sum(1)]))
            goals = np.maximum(goal, stuck / 4)
            if (sums <= goals).all():
                return
            squares = (free / goals[:, None])[sums > goals].max(0)
            bisect_only = domain.dim == 3 and bool((sums < 4 * goals).all())
            choices = _ever_fewer_edges(domain, rates, squares, bisect_only=bisect_only)
        for edges in choices:
            finer, parents = split(domain, edges)
            finer_regularity = regularity.on(finer)
            finer_rates = CellRates.of(finer_regularity, model.degree, layers=layers)
            finer_errors = model.children_errors(errors, rates, finer_rates, parents)
            volumes = finer_rates.volumes / rates.volumes[parents]
            finer_oscillation, finer_amplitudes = _children_oscillation(
                finer_regularity, oscillation[:, parents], amplitudes[:, parents], volumes
            )
            mesh, reducible = _with_layers(
                finer, ancestors[parents], finer_rates, finer_errors, finer_oscillation, deepest
            )
            if fits(mesh):
                break
        else:
            return
        domain, regularity, rates, errors = finer, finer_regularity, finer_rates, finer_errors
        oscillation, amplitudes, is_new = finer_oscillation, finer_amplitudes, True
        ancestors = mesh.ancestors


def _with_layers(
    domain: Domain,
    ancestors: np.ndarray,
    rates: CellRates,
    errors: CellErrors,
    oscillation: np.ndarray,
    deepest: float,
) -> tuple[GradedMesh, np.ndarray]:
    """The mesh with its best layers, up to `deepest`; and the errors that splitting lessens."""
    comm, reducible = domain.comm, errors.smooth + errors.singular + oscillation
    outer = global_sum(comm, reducible.sum(1))
    if not global_any(comm, rates.max_layers):
        return GradedMesh(domain, rates.max_layers, outer.max(), ancestors), reducible
    allowed = max(tuning.CORE_SHARE * outer.max(), tuning.GOAL[domain.dim] - outer.max())
    depths = np.minimum(errors.layer_depths(rates, domain, allowed), deepest).astype(int)
    cores = global_sum(comm, errors.core @ rates.core_shares(depths))
    # The errors of the innermost layers are kept in proportion to the others.
    reducible *= 1 + np.minimum(cores / (outer + 1e-300), tuning.CORE_SHARE)[:, None]
    reducible += errors.core * rates.core_shares(rates.max_layers)
    return GradedMesh(domain, depths, (outer + cores).max(), ancestors), reducible


def _ever_fewer_edges(
    domain: Domain, rates: CellRates, squares: np.ndarray, *, bisect_only: bool
) -> Iterator[np.ndarray]:
    """Flags (cells, edges) for the edges to split in one round, and then some smaller choices."""
    comm = domain.comm
    marked = mark_all_but(comm, squares, 0.5)
    marked &= squares >= global_max(comm, squares) / tuning.ROUND_ERROR_RATIO
    for _ in range(tuning.SMALLER_ROUNDS):
        yield rates.edges_to_split(domain, marked, bisect_only=bisect_only)
        marked = mark_all_but(comm, squares * marked, 0.5 * global_sum(comm, squares[marked].sum()))


def _children_oscillation(
    regularity: Regularity, errors: np.ndarray, amplitudes: np.ndarray, volumes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The children's errors from oscillating coefficients, and the amplitudes of the oscillation.

    `errors` and `amplitudes` are those of each child's parent, and `volumes` its share of that.
    """
    split, after = (volumes < 1) & errors.any(0), amplitudes.copy()
    after[:, split] = regularity.oscillations(split)[:, split]
    # A jump keeps its amplitude in the children that it crosses, and leaves the others none.
    kept = np.divide(after, amplitudes, out=np.zeros_like(amplitudes), where=amplitudes > 0)
    return errors * volumes * kept.max(0, initial=0).clip(max=1), after
