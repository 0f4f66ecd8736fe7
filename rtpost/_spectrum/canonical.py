"""An order, signs and bases for eigenpairs that depend on neither the solver nor the ranks."""

from itertools import pairwise

import numpy as np

from rtpost._elements.fields import Fields
from rtpost._engine.interface import Engine
from rtpost._mesh.domain import bounding_box
from rtpost._problem.statement import Statement

_EQUAL = 1e-11  # relative distance within which eigenvalues count as one multiple eigenvalue


def clusters(values: np.ndarray, width: float | np.ndarray) -> list[slice]:
    """Runs of consecutive `values` that are no further apart than `width`."""
    breaks = [0, *(np.flatnonzero(abs(np.diff(values)) > width) + 1), len(values)]
    return [slice(start, stop) for start, stop in pairwise(breaks)]


def by_real_part(values: np.ndarray) -> np.ndarray:
    """Indices that sort by real part, and values with the same one by imaginary part."""
    order = np.argsort(values.real, kind="stable")
    if np.iscomplexobj(values):
        for run in clusters(values.real[order], 1e-8 * abs(values[order][1:])):
            order[run] = order[run][np.argsort(values.imag[order[run]], kind="stable")]
    return order


def canonical_rotation(
    engine: Engine, problem: Statement, values: np.ndarray, fields: Fields, weights: np.ndarray
) -> np.ndarray:
    """A unitary matrix that fixes the sign of each function in `fields.combined(weights)`.

    Each gets a positive moment against a fixed positive function that has no symmetry. For a
    multiple eigenvalue, moments against more such functions fix the basis.
    """
    runs = clusters(values, _EQUAL * abs(values[1:]) if problem.self_adjoint else -1)
    low, high = bounding_box(problem.domain)
    steps = np.arange(1, max(run.stop - run.start for run in runs) + 1)
    slopes = 2 * (np.outer(steps, np.sqrt([2, 3, 5][: len(low)])) % 1) / (high - low)
    moments = weights.T @ engine.moments(problem, fields, low, slopes)
    rotation = np.zeros((len(values),) * 2, moments.dtype)
    for run in runs:
        basis, triangle = np.linalg.qr(moments[run, : run.stop - run.start])
        phases = np.sign(np.diag(triangle))
        rotation[run, run] = (basis * np.where(phases == 0, 1, phases)).conj()
    return rotation
