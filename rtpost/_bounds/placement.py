"""Where to put separators."""

from dataclasses import replace
from itertools import product

import numpy as np

from rtpost import _batched
from rtpost._bounds.separator import Separator, count_below, resolving
from rtpost._cells.weakening import losses
from rtpost._parallel import largest, total
from rtpost._post.postprocess import Improvement

_MAX_LOSS = 0.3
_SHARE = {2: 0.3, 3: 0.6}  # of a gap that the weakening may take; 3D meshes are dear
_CELL_BUDGET = {2: 40_000, 3: 150_000}  # by dimension, at the least effort
_LADDER_STEP = 0.85
_LADDER_RUNGS = 40


def in_best_gap(
    improved: Improvement, errors: np.ndarray, count: int, effort: int, most_cells: float = np.inf
) -> Separator | None:
    """A separator in the gap, past the first `count` Ritz values, that is cheapest to prove.

    None if no gap stands out from the `errors`, or the proof fails or would cost too much.
    More `effort` allows it more cells, up to `most_cells`.
    """
    problem, values = improved.pairs.problem, improved.eigenvalues
    dim, cells = problem.domain.dim, problem.domain.cells
    # The `errors` may be those of a similar problem, which had fewer or more Ritz values.
    errors = np.append(errors, np.full(len(values), np.inf))[: len(values)]
    # The estimates are generous, and a wrong guess costs only a failed proof.
    gaps = (values - errors / 4)[count:] - values[count - 1 : -1]
    # Weakening A by θ lowers an eigenvalue by θ times the energy that A contributes.
    energies = np.maximum.accumulate(_kinetic(improved)[::-1])[::-1]
    heights = np.maximum(energies[count:], gaps) + problem.survey.scale
    gaps[errors[count:] > heights] = 0  # such a value says nothing of where the eigenvalue is
    if not (gaps > 0).any():
        return None
    most_cells = max(most_cells, _CELL_BUDGET[dim])
    merits = gaps / heights**2
    best = int(np.argmax(merits))
    # Spare modes are rough, so a copy of a multiple one may be missing, and its gap false.
    choices = [best, int(np.argmax(merits[:best]))] if (gaps[:best] > 0).any() else [best]
    for attempt, choice in product(range(3), choices):
        below, gap, height = count + choice, gaps[choice], heights[choice]
        budget = min(_CELL_BUDGET[dim] * (3 if dim == 2 else 1.5) ** effort, most_cells)
        if errors[below] > 0.4 * gap:
            budget /= 5  # a finer solve will show a wider gap, which is cheaper to prove
        share, highest = _SHARE[dim] / 3 ** (attempt - 1), 2 / 3 if attempt == 1 else 0.5
        if not attempt:
            # The higher the separator, the sharper the bounds; so see if a high one comes cheap.
            share, budget, highest = 0.1, _CELL_BUDGET[dim] / 8, 0.8
        allowed, top = min(share * gap / height, _MAX_LOSS), values[below - 1] + gap
        if finer := resolving(problem, top, allowed, int(budget) + 2 * cells):
            problem, loss = finer, largest(finer.domain.comm, losses(finer, top))
            room = np.clip(1 - 1.4 * loss * height / gap, 0.15, highest)
            separator = count_below(finer, values[below - 1] + room * gap)
            if separator.below <= below:
                proof = replace(separator, loss=allowed, cells=int(budget))
                return proof if separator.below == below else None
    return None


def ladder(improved: Improvement, count: int) -> list[Separator]:
    """Separators at falling values from well above eigenvalue `count`: crude, but need no gap."""
    problem, values, separators = improved.pairs.problem, improved.eigenvalues, []
    top = values[count - 1]
    # Under a pole or a narrow well, the least c/ρ is far below the spectrum.
    floor = max(problem.survey.floor, values[0] - 2 * (_kinetic(improved)[0] + top - values[0]))
    budget = _CELL_BUDGET[problem.domain.dim] // 8 + problem.domain.cells
    finer = None
    for rung in range(_LADDER_RUNGS):
        value = floor + (2 * (top - floor) + problem.survey.scale) * _LADDER_STEP**rung
        finer = finer or resolving(problem, value, _MAX_LOSS, budget)
        if finer:
            separators.append(count_below(finer, value))
            if not separators[-1].below:
                break
    return separators


def _kinetic(improved: Improvement) -> np.ndarray:
    """What is left of each Ritz value without the part that c contributes."""
    problem, psi = improved.pairs.problem, improved.ritz_functions()
    potential = _batched.cell_terms(problem, psi, psi).reaction
    return improved.eigenvalues - total(problem.domain.comm, potential.sum(1))
