"""The default engine, `solver="hybrid"`: the integrals of `rtpost.forms` as matrix products.

It works on batches of cells, pulled back to the reference cell, and compiles nothing. Other
packages call it as `batched.name`, and the names are of two kinds.

The functions of an `Engine`, which `ufl.engine` has too:

    pencil, count_eigenvalues, is_definite          the discrete eigenproblem
    solve_source_problems, corrections              the postprocess
    gram_matrices, cell_terms, exponential_moments  integrals of given functions
    postprocess_distances, residual_indicators,     the error estimates
    vertex_averages, geometric_rounding

The integrals and counts on which the bounds rest, whichever engine solved the problem. The bounds
also call `gram_matrices` and `cell_terms`.

    weakened_count, conforming_count      docs/bounds.md#the-separator
    defects, Defects, CoerciveNorm        docs/bounds.md#lower-bounds
    QuadratureRemainders                  docs/bounds.md#formulas
    rounding_parts, summation_rounding,   docs/bounds.md#the-allowance-for-rounding
    distortion_sensitivities
    certificate_fluxes                    docs/certificates.md#lemma-5-residuals

Start at `hybrid` for a solve, and at `counting` and `equilibration` for the bounds. Each module
imports only those above it:

    dense               algebra on stacks of small matrices
    tables              basis functions at quadrature points, and their integrals as matrix products
    condensation        static condensation of cell matrices into one PETSc matrix
    source_solver       the base class of the two discretisations, and the choice of multigrid
    fluxes              H(div) fluxes: their facet dofs, normal continuity, and behaviour on an axis
    hybrid              the source problem in the hybridised mixed method
    conforming          the energy and the mass of continuous functions, and their source problem
    eigenproblem        the eigenproblem as an operator for SLEPc
    estimators          the error estimators, and Bank and Weiser's corrections
    counting            counts of the true eigenvalues below a value
    integration_errors  bounds on the errors of rounding and of quadrature
    equilibration       the defects, from equilibrated fluxes and a coercive norm
"""

# The imports are the package's interface.
# ruff: noqa: F401

from rtpost._scalar.batched.conforming import (
    cell_terms,
    exponential_moments,
    gram_matrices,
    solve_source_problems,
)
from rtpost._scalar.batched.counting import conforming_count, weakened_count
from rtpost._scalar.batched.eigenproblem import count_eigenvalues, is_definite, pencil
from rtpost._scalar.batched.equilibration import CoerciveNorm, Defects, certificate_fluxes, defects
from rtpost._scalar.batched.estimators import (
    corrections,
    postprocess_distances,
    residual_indicators,
    vertex_averages,
)
from rtpost._scalar.batched.integration_errors import (
    QuadratureRemainders,
    distortion_sensitivities,
    geometric_rounding,
    rounding_parts,
    summation_rounding,
)
