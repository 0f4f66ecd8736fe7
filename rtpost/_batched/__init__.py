"""The default engine: the integrals of `rtpost.forms` as matrix products over batches of cells.

Besides the functions of an `Engine`, it has those on which the bounds rest.
"""

from rtpost._batched.balancing import exactly_balanced
from rtpost._batched.bank_weiser import corrections
from rtpost._batched.coercivity import Norm
from rtpost._batched.conforming import source_solves
from rtpost._batched.counting import conforming_count, weakened_count
from rtpost._batched.eigenproblem import count_eigenvalues, is_definite, pencil
from rtpost._batched.equilibration import Defects, defects
from rtpost._batched.integrals import cell_terms, grams, moments
from rtpost._batched.mismatch import gaps
from rtpost._batched.missed import Missed
from rtpost._batched.residual import residual_indicators, vertex_averages
from rtpost._batched.rounding import geometric_rounding, rounding_parts, sensitivities, sum_rounding

__all__ = [
    "Defects",
    "Missed",
    "Norm",
    "cell_terms",
    "conforming_count",
    "corrections",
    "count_eigenvalues",
    "defects",
    "exactly_balanced",
    "gaps",
    "geometric_rounding",
    "grams",
    "is_definite",
    "moments",
    "pencil",
    "residual_indicators",
    "rounding_parts",
    "sensitivities",
    "source_solves",
    "sum_rounding",
    "vertex_averages",
    "weakened_count",
]
