"""Where to put separators."""

import numpy as np

from rtpost._bounds.separator import Separator, count_below, losses, resolving
from rtpost._methods.tables import gram
from rtpost._parallel import largest, total
from rtpost._post.postprocess import Improved
from rtpost._post.ritz import quadratic
from rtpost._problem.pullback import pullbacks

_MAX_LOSS = 0.3
_SHARE = {2: 0.3, 3: 0.6}  # of a gap that the weakening may take; 3D meshes are dear
_CELL_BUDGET = {2: 40_000, 3: 150_000}  # by dimension, at the least effort
_LADDER_STEP = 0.85
_LADDER_RUNGS = 40


def in_best_gap(
    improved: Improved, errors: np.ndarray, count: int, effort: int
) -> Separator | None:
    """A separator in the gap, past the first `count` Ritz values, that is cheapest to prove.

    None if no gap stands out from the `errors`, or the proof fails or would cost too much.
    """
    problem, values = improved.pairs.problem, improved.eigenvalues
    dim = problem.domain.dim
    # The estimates are generous, and a wrong guess costs only a failed proof.
    gaps = (values - errors / 4)[count:] - values[count - 1 : -1]
    # Weakening A by θ lowers an eigenvalue by θ times the energy that A contributes.
    energies = np.maximum.accumulate(_kinetic(improved)[::-1])[::-1]
    heights = np.maximum(energies[count:], gaps) + problem._survey.scale
    gaps[errors[count:] > heights] = 0  # such a value says nothing of where the eigenvalue is
    if not (gaps > 0).any():
        return None
    best = np.argmax(gaps / heights**2)
    below, gap, height = count + best, gaps[best], heights[best]
    top = values[below - 1] + gap
    budget = _CELL_BUDGET[dim] * (3 if dim == 2 else 1.5) ** effort
    if errors[below] > 0.4 * gap:
        budget /= 5  # a finer solve will show a wider gap, which is cheaper to prove
    # The higher the separator, the sharper the bounds; so first see if a high one comes cheap.
    attempts = [(0.1, _CELL_BUDGET[dim] / 8, 0.8), (_SHARE[dim], budget, 2 / 3)]
    attempts += [(_SHARE[dim] / 3**retry, budget, 0.5) for retry in range(1, 2 + effort)]
    for share, cells, highest in attempts:
        loss = min(share * gap / height, _MAX_LOSS)
        if finer := resolving(
            problem, top, loss, int(cells) + 2 * improved.pairs.problem.domain.cells
        ):
            problem, loss = finer, largest(finer.domain.comm, losses(finer, top))
            room = np.clip(1 - 1.4 * loss * height / gap, 0.15, highest)
            separator = count_below(finer, values[below - 1] + room * gap)
            if separator.below <= below:
                return separator if separator.below == below else None
    return None


def _kinetic(improved: Improved) -> np.ndarray:
    """What is left of each Ritz value without the part that c contributes."""
    problem, psi = improved.pairs.problem, improved._psi
    products = np.zeros((len(psi),) * 2)
    for batch in pullbacks(problem, 2 * psi.basis.degree, len(psi)):
        if batch.reaction.any():
            values = psi.values(batch.rule, batch.cells)
            products += gram(values, batch.reaction * values, batch.rule.weights)
    return improved.eigenvalues - quadratic(total(problem.domain.comm, products), improved._weights)


def ladder(improved: Improved, count: int) -> list[Separator]:
    """Separators at falling values from well above eigenvalue `count`: crude, but need no gap."""
    problem, values, separators = improved.pairs.problem, improved.eigenvalues, []
    top = values[count - 1]
    # Under a pole or a narrow well, the least c/ρ is far below the spectrum.
    floor = max(problem._survey.floor, values[0] - 2 * (_kinetic(improved)[0] + top - values[0]))
    budget = _CELL_BUDGET[problem.domain.dim] // 8 + problem.domain.cells
    finer = None
    for rung in range(_LADDER_RUNGS):
        value = floor + (2 * (top - floor) + problem._survey.scale) * _LADDER_STEP**rung
        finer = finer or resolving(problem, value, _MAX_LOSS, budget)
        if finer:
            separators.append(count_below(finer, value))
            if not separators[-1].below:
                break
    return separators
