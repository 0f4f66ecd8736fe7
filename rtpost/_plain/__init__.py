"""The plain engine, `solver="ufl"`: DOLFINx assembles `rtpost.forms`, and SLEPc gets the matrices.

Its functions are those of an `Engine`.
"""

from rtpost._plain.eigenproblem import count_eigenvalues, is_definite, pencil
from rtpost._plain.estimators import gaps, residual_indicators, vertex_averages
from rtpost._plain.improvers import corrections, source_solves
from rtpost._plain.integrals import cell_terms, geometric_rounding, grams, moments

__all__ = [
    "cell_terms",
    "corrections",
    "count_eigenvalues",
    "gaps",
    "geometric_rounding",
    "grams",
    "is_definite",
    "moments",
    "pencil",
    "residual_indicators",
    "source_solves",
    "vertex_averages",
]
