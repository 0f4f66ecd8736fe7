"""The functions, fluxes and weights of a certificate, on one mesh that suits all of its counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtpost._mesh.domain import layout_of, with_fields, with_layout
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.primitives.reference_cell import CellPolynomial
from rtpost._runtime.parallel import gather_rows
from rtpost._scalar import batched
from rtpost._scalar.bounds.separators import mesh_for_all
from rtpost._scalar.bounds.trial import Evidence, ritz_pairs
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost_checker import NotProvedError

_MOST_NUMBERS = 200_000_000  # in all trials together


@dataclass(frozen=True)
class Witness:
    """One run of modes. Its functions have a row for each cell of the mesh, on rank 0 alone."""

    values: np.ndarray
    psi: Fields
    sigma: Fields
    shift: float
    share: float
    weights: np.ndarray  # (cells, 2), as `exactly_balanced` describes


def highest_order(evidence: Sequence[Evidence]) -> int:
    """That of a count for which the mesh is rather refined than the order raised further."""
    return max(one.improved.psi.basis.degree for one in evidence)


def witnesses(
    problem: ScalarProblem, evidence: Sequence[Evidence]
) -> tuple[ScalarProblem, list[Witness]]:
    """The problem on that mesh, and a witness for each piece of `evidence`. Collective."""
    dim = problem.domain.dim
    per_cell = (dim + 2) * sum(one.modes * one.improved.psi.basis.size for one in evidence)
    if problem.domain.cells * per_cell > _MOST_NUMBERS:
        raise NotProvedError(f"its functions would need over {_MOST_NUMBERS:,} numbers")
    pairs = [ritz_pairs(problem, one.improved.ritz_functions(slice(one.modes))) for one in evidence]
    fields = {
        f"psi:{k}": CellPolynomial(psi.basis.degree, psi.coefficients.transpose(1, 2, 0))
        for k, (_, psi) in enumerate(pairs)
    }
    carrying = problem.moved_to(with_fields(problem.domain, fields))
    separators = [separator for one in evidence for separator in one.separators]
    norms, order = [one.norm for one in evidence], highest_order(evidence)
    if not (domain := mesh_for_all(carrying, separators, norms, order, _MOST_NUMBERS / per_cell)):
        raise NotProvedError("the mesh for its counts would be too large")
    layout, found = layout_of(domain), []
    others = {key: field for key, field in layout.fields.items() if key not in fields}
    problem = problem.moved_to(with_layout(domain, replace(layout, fields=others)))
    for key, one, (values, psi) in zip(fields, evidence, pairs, strict=True):
        moved = Fields(psi.basis, layout.fields[key].values.transpose(2, 0, 1))
        sigma, shift, weights = batched.certificate_fluxes(problem, moved, values, one.norm)
        moved, sigma = (
            Fields(own.basis, gather_rows(domain.comm, own.coefficients.real.swapaxes(0, 1)))
            for own in (moved, sigma)
        )
        weights = gather_rows(domain.comm, weights.T)
        found.append(Witness(values, moved, sigma, shift, one.norm.share, weights))
    return problem, found
