"""The trial functions, fluxes and weights of a certificate, on one mesh that suits all its counts.

The solver refines a separate mesh for each count, but a certificate has a single mesh. So the Ritz
functions are carried to a common refinement, and their fluxes are computed anew there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtpost._mesh.domain import layout_of, with_fields, with_layout
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.primitives.reference_cell import CellPolynomial
from rtpost._runtime.parallel import gather_rows
from rtpost._scalar import batched
from rtpost._scalar.bounds.separators import mesh_for_counts
from rtpost._scalar.bounds.trial import Evidence, ritz_pairs
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost_checker import NotProvedError

_MOST_NUMBERS = 200_000_000  # the most coefficients that all trials together may have


@dataclass(frozen=True)
class Witness:
    """The data of one trial of a certificate (docs/certificates.md#lemma-5-residuals).

    The arrays have a row for each cell of the mesh on rank 0, and no rows on the other ranks.

    Attributes:
        values: The Ritz values Λ.
        psi: The Ritz functions, with coefficients as (cells, functions, n).
        sigma: Their fluxes, in the same layout.
        shift: The shift γ.
        share: The share of the gradient term in the coercivity bound.
        weights: For each cell, the weight of v² in that bound, and its increase for tiny cells.
    """

    values: np.ndarray
    psi: Fields
    sigma: Fields
    shift: float
    share: float
    weights: np.ndarray


def highest_order(evidence: Sequence[Evidence]) -> int:
    """The highest order that a count should have before its mesh is refined instead."""
    return max(one.improved.psi.basis.degree for one in evidence)


def collect_witnesses(
    problem: ScalarProblem, evidence: Sequence[Evidence]
) -> tuple[ScalarProblem, list[Witness]]:
    """The problem on the certificate's mesh, and a witness for each of `evidence`. Collective."""
    dim = problem.domain.dim
    per_cell = (dim + 2) * sum(one.modes * one.improved.psi.basis.size for one in evidence)
    if problem.domain.cells * per_cell > _MOST_NUMBERS:
        raise NotProvedError(f"its functions would need over {_MOST_NUMBERS:,} numbers")
    pairs = [ritz_pairs(problem, one.improved.ritz_functions(slice(one.modes))) for one in evidence]
    # As fields of the layout, the functions follow the mesh through refinement.
    fields = {
        f"psi:{k}": CellPolynomial(psi.basis.degree, psi.coefficients.transpose(1, 2, 0))
        for k, (_, psi) in enumerate(pairs)
    }
    with_functions = problem.moved_to(with_fields(problem.domain, fields))
    separators = [separator for one in evidence for separator in one.separators]
    norms, order = [one.norm for one in evidence], highest_order(evidence)
    domain = mesh_for_counts(with_functions, separators, norms, order, _MOST_NUMBERS / per_cell)
    if not domain:
        raise NotProvedError("the mesh for its counts would be too large")
    layout, witnesses = layout_of(domain), []
    others = {key: field for key, field in layout.fields.items() if key not in fields}
    problem = problem.moved_to(with_layout(domain, replace(layout, fields=others)))
    for key, one, (values, psi) in zip(fields, evidence, pairs, strict=True):
        moved = Fields(psi.basis, layout.fields[key].values.transpose(2, 0, 1))
        sigma, shift, weights = batched.certificate_fluxes(problem, moved, values, one.norm)
        moved, sigma = (
            Fields(local.basis, gather_rows(domain.comm, local.coefficients.real.swapaxes(0, 1)))
            for local in (moved, sigma)
        )
        weights = gather_rows(domain.comm, weights.T)
        witnesses.append(Witness(values, moved, sigma, shift, one.norm.share, weights))
    return problem, witnesses
