"""Weyl's law: about how many eigenvalues lie below a value, before any solve."""

from math import gamma

import numpy as np

from rtpost._cells.pullback import pullbacks
from rtpost._mesh import tensors
from rtpost._parallel import smallest, total
from rtpost._problem.statement import Statement


class Weyl:
    """N(λ) ≈ ∫ (λρ − c)₊^(d/2) / √det A, times the unit ball's volume over (2π)^d. Collective."""

    def __init__(self, problem: Statement) -> None:
        self._comm, self._power = problem.domain.comm, problem.domain.dim / 2
        self._unit, parts = problem.survey.scale, [np.empty((2, 0))]
        for batch in pullbacks(problem, 0, problem.domain.dim**2):
            rho = batch.coefficient("rho")
            slowness = tensors.inverse(batch.coefficient("A")) * rho * self._unit
            if slowness.ndim == 2:
                states = slowness**self._power
            else:
                states = np.sqrt(abs(tensors.determinant(slowness, tensors.adjugate(slowness))))
            states = states * batch.volume * batch.rule.weights[:, None]
            potentials = np.broadcast_to(batch.coefficient("c").real / rho, states.shape)
            parts.append(np.array([potentials.ravel(), states.ravel()]))
        self._potentials, self._states = np.hstack(parts)
        self._states /= (4 * np.pi) ** self._power * gamma(self._power + 1)

    def below(self, value: float) -> float:
        """N(value)."""
        with np.errstate(over="ignore"):
            heights = ((value - self._potentials) / self._unit).clip(0, 1e100)
        return float(total(self._comm, self._states @ heights**self._power))

    def value(self, count: float) -> float:
        """The λ at which N reaches `count`, to a percent of its height."""
        floor, low, high = smallest(self._comm, self._potentials), -100.0, 200.0
        while high - low > 0.01:
            middle = (low + high) / 2
            enough = self.below(floor + self._unit * np.exp(middle)) >= count
            low, high = (low, middle) if enough else (middle, high)
        return float(floor + self._unit * np.exp(high))
