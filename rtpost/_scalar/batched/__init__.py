"""The default engine: the integrals of `rtpost.forms` as matrix products over batches of cells.

Besides the functions of an `Engine`, it has those on which the bounds rest.
"""

from rtpost._scalar.batched.bank_weiser import corrections
from rtpost._scalar.batched.coercivity import CoerciveNorm
from rtpost._scalar.batched.conforming import solve_source_problems
from rtpost._scalar.batched.counting import conforming_count, weakened_count
from rtpost._scalar.batched.eigenproblem import count_eigenvalues, is_definite, pencil
from rtpost._scalar.batched.equilibration import Defects, certificate_fluxes, defects
from rtpost._scalar.batched.estimators import (
    postprocess_distances,
    residual_indicators,
    vertex_averages,
)
from rtpost._scalar.batched.integrals import cell_terms, exponential_moments, gram_matrices
from rtpost._scalar.batched.remainders import QuadratureRemainders
from rtpost._scalar.batched.rounding import (
    distortion_sensitivities,
    geometric_rounding,
    rounding_parts,
    summation_rounding,
)

__all__ = [
    "CoerciveNorm",
    "Defects",
    "QuadratureRemainders",
    "cell_terms",
    "certificate_fluxes",
    "conforming_count",
    "corrections",
    "count_eigenvalues",
    "defects",
    "distortion_sensitivities",
    "exponential_moments",
    "geometric_rounding",
    "gram_matrices",
    "is_definite",
    "pencil",
    "postprocess_distances",
    "residual_indicators",
    "rounding_parts",
    "solve_source_problems",
    "summation_rounding",
    "vertex_averages",
    "weakened_count",
]
