"""Thin cells, and the boundary layers of drifts and of negative Robin coefficients."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rtpost._cells.pullback import Pullback, glances
from rtpost._cells.singularities import ridge_cosines
from rtpost._errors import OutOfMemoryError, SolverError
from rtpost._mesh import tensors
from rtpost._mesh.domain import corners, diameters, owned_cells
from rtpost._mesh.quadrature import facet_normals
from rtpost._mesh.simplices import heights
from rtpost._parallel import largest
from rtpost._problem.statement import Statement

_THIN = 30  # the aspect ratio from which on a cell is a layer, and no longer a piece of space
_TOO_THIN = 1e8  # from here on, a cell's stiffness along it is below the rounding of that across


def robin_layers(batch: Pullback, value: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """About how far such a mode lies below c in each cell, and the cell's size over its thickness.

    On a flat side it falls like exp(αd/a) with the distance d, where a = n·An, and lies α²/a below.
    For a mode of this `value`, a Steklov side has α = −σ·value.
    """
    domain, cells = batch.problem.domain, batch.cells
    sizes, levels = diameters(domain, cells), heights(corners(domain, cells)).T
    slopes = facet_normals(domain.dim)  # of the barycentric coordinates, but for their sign
    a = np.einsum("fa,abqc,fb->fqc", slopes, batch.stiffness / batch.volume, slopes)
    a = np.maximum(a.min(1) * levels**2, np.finfo(float).tiny)
    # In a wedge with the angle 2φ the mode lies α²/sin²φ below. A cell's size over its height is at
    # least 1/sin of its angles at that side, so this errs on the deep side.
    sharpness = sizes / levels
    facets = batch.problem.facets
    pulls = np.maximum(value * facets.steklov[cells] - facets.ends[0, cells], 0).T * sharpness
    return (pulls / np.sqrt(a)).sum(0) ** 2, (pulls / a).sum(0) * sizes


def drift_layers(batch: Pullback) -> np.ndarray:
    """The change of φ across each cell, where ∇φ = A⁻¹b. A drift holds modes like exp(−φ)."""
    rises = tensors.times(batch.compliance, batch.drift)[:, 0]  # from vertex 0 to the others
    return np.maximum(abs(rises).max((0, 1)), abs(rises[:, None] - rises).max((0, 1, 2)))


def flatness(batch: Pullback) -> np.ndarray:
    """cot²θ for each cell's most obtuse angle θ between facets, in the metric of A; or 0."""
    if batch.problem.domain.dim == 1:
        return np.zeros(batch.volume.shape[1])
    cosines = ridge_cosines(batch).min((0, 1)).clip(max=0)
    return cosines**2 / np.maximum(1 - cosines**2, np.finfo(float).eps)


def peclet_numbers(problem: Statement) -> np.ndarray:
    """Each cell's size over the thickness of the layers that may form in it."""
    peclet = np.empty(owned_cells(problem.domain))
    for batch in glances(problem):
        peclet[batch.cells] = drift_layers(batch) + robin_layers(batch)[1]
    return peclet


def aspect_ratios(problem: Statement) -> np.ndarray:
    """About each cell's length over its thickness, in the metric of A."""
    dim, ratios = problem.domain.dim, np.empty(owned_cells(problem.domain))
    for batch in glances(problem):
        traces = batch.mean(np.trace(batch.compliance) * np.trace(batch.stiffness))
        ratios[batch.cells] = np.sqrt(abs(traces[0])) / dim
    return ratios


def thin_cells(problem: Statement) -> np.ndarray:
    """Flags for this rank's cells."""
    return aspect_ratios(problem) > _THIN


@contextmanager
def blaming_thin_cells(problem: Statement) -> Iterator[None]:
    """Add to a `SolverError` that rounding is its likely cause, if some cells are thin enough."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except SolverError as error:
        if (ratio := largest(problem.domain.comm, aspect_ratios(problem))) < _TOO_THIN:
            raise
        raise SolverError(
            f"{str(error).rstrip('.')}. Some cells are {ratio:.0e} times as long as they are "
            "thick, which is too thin for rounding. Widen the film or the gap that they fill"
        ) from error
