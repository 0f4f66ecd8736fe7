"""Eigenvalues of second-order elliptic problems, to a tolerance, with lower and upper bounds."""

from typing import TYPE_CHECKING

from rtpost import _runtime  # noqa: F401  (it must precede MPI, PETSc and DOLFINx)
from rtpost._lazy import lazy_names

if TYPE_CHECKING:
    from rtpost import forms, plot, shapes
    from rtpost._bounds.enclosure import Enclosure
    from rtpost._driver.band_structure import Bands, Gap, bands
    from rtpost._driver.loop import solve
    from rtpost._driver.result import Certificate, Mode, Result, Step
    from rtpost._driver.stages import Eigenpairs, Improved
    from rtpost._driver.steps import (
        bound,
        eigenpairs,
        estimate,
        mark,
        postprocess,
        refine,
        vertex_averages,
    )
    from rtpost._errors import InputError, RtpostError, SolverError
    from rtpost._io.problem_file import ProblemFile, read_problem
    from rtpost._io.storage import load, save
    from rtpost._mesh.domain import Domain
    from rtpost._points.evaluation import evaluate
    from rtpost._post.estimates import Estimates
    from rtpost._problem.problem import Problem
    from rtpost._verification.convergence import ConvergenceTable
    from rtpost._verification.norms import ErrorNorms, measure_errors
    from rtpost._version import __version__ as __version__
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "rtpost": ["forms", "plot", "shapes"],
            "rtpost._bounds.enclosure": ["Enclosure"],
            "rtpost._driver.band_structure": ["Bands", "Gap", "bands"],
            "rtpost._driver.loop": ["solve"],
            "rtpost._driver.result": ["Certificate", "Mode", "Result", "Step"],
            "rtpost._driver.stages": ["Eigenpairs", "Improved"],
            "rtpost._driver.steps": [
                "bound",
                "eigenpairs",
                "estimate",
                "mark",
                "postprocess",
                "refine",
                "vertex_averages",
            ],
            "rtpost._errors": ["InputError", "RtpostError", "SolverError"],
            "rtpost._io.problem_file": ["ProblemFile", "read_problem"],
            "rtpost._io.storage": ["load", "save"],
            "rtpost._mesh.domain": ["Domain"],
            "rtpost._points.evaluation": ["evaluate"],
            "rtpost._post.estimates": ["Estimates"],
            "rtpost._problem.problem": ["Problem"],
            "rtpost._verification.convergence": ["ConvergenceTable"],
            "rtpost._verification.norms": ["ErrorNorms", "measure_errors"],
            "rtpost._version": ["__version__"],
        },
    )

__all__ = [
    "Bands",
    "Certificate",
    "ConvergenceTable",
    "Domain",
    "Eigenpairs",
    "Enclosure",
    "ErrorNorms",
    "Estimates",
    "Gap",
    "Improved",
    "InputError",
    "Mode",
    "Problem",
    "ProblemFile",
    "Result",
    "RtpostError",
    "SolverError",
    "Step",
    "bands",
    "bound",
    "eigenpairs",
    "estimate",
    "evaluate",
    "forms",
    "load",
    "mark",
    "measure_errors",
    "plot",
    "postprocess",
    "read_problem",
    "refine",
    "save",
    "shapes",
    "solve",
    "vertex_averages",
]
