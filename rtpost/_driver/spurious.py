"""Where mixed elements have spurious eigenvalues, and what to use instead.

A mixed pₕ can vary along a thin cell without its neighbours, at the cost of that cell's energy
alone. If the cell is heavy or soft, such modes lie far below the true spectrum.
"""

from dataclasses import replace

import numpy as np

from rtpost._bounds.separator import losses
from rtpost._driver.options import Options
from rtpost._mesh.domain import owned_cells
from rtpost._methods.conforming import nodal_dofs
from rtpost._methods.eigenpairs import find_eigenpairs
from rtpost._methods.element import Element
from rtpost._parallel import anywhere
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import pullbacks

_THIN = 30  # a cell's length over its thickness, in the metric of A
NOTE = (
    "Mixed elements would have spurious eigenvalues in the thin cells of this mesh, so conforming "
    "elements were used instead."
)


def without_spurious_modes(problem: Problem, options: Options) -> Options:
    """`options` itself, unless a conforming element must stand in for its mixed one. Collective."""
    element, domain = options.element, problem.domain
    chosen = options.estimator_given or options.solver == "saddle"
    if chosen or not element.mixed or not problem.self_adjoint:
        return options
    thin = np.empty(owned_cells(domain), bool)
    for batch in pullbacks(problem, 0, domain.dim**2):
        traces = batch.mean(np.trace(batch.compliance) * np.trace(batch.stiffness))
        thin[batch.cells] = traces[0] > (domain.dim * _THIN) ** 2
    conforming = Element("lagrange", max(element.order + 1, 2), domain.dim)
    if (
        not anywhere(domain.comm, thin)
        or nodal_dofs(problem, conforming.scalar).size <= options.count
    ):
        return options
    top = find_eigenpairs(problem, conforming, options.count, spare=1, rough=1e-3).eigenvalues[-1]
    # The lowest such mode is near the value at which the separator's θ is (k + 1)².
    if anywhere(domain.comm, losses(problem, top)[thin] > (element.order + 1) ** 2):
        return replace(options, element=conforming, estimator="bank-weiser")
    return options
