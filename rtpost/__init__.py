"""Eigenvalues of second-order elliptic problems, to a tolerance, with lower and upper bounds."""

from typing import TYPE_CHECKING

from rtpost._runtime.loading import lazy_names  # it must precede MPI, PETSc and DOLFINx

if TYPE_CHECKING:
    from rtpost import forms, plot, shapes
    from rtpost._adapt.equation import Enclosure
    from rtpost._adapt.result import Certificate, Mode, Result, Step
    from rtpost._api.bands import Bands, Gap, bands
    from rtpost._api.solve import solve
    from rtpost._io.problem_file import ProblemFile, read_problem
    from rtpost._io.storage import load, save
    from rtpost._mesh.domain import Domain
    from rtpost._mesh.functions.points import evaluate
    from rtpost._runtime.errors import InputError, RtpostError, SolverError
    from rtpost._runtime.version import __version__ as __version__
    from rtpost._scalar.estimates import Estimates
    from rtpost._scalar.problem.problem import Problem
    from rtpost._scalar.steps import (
        Eigenpairs,
        Improved,
        bound,
        eigenpairs,
        estimate,
        mark,
        postprocess,
        refine,
        vertex_averages,
    )
    from rtpost._scalar.verification.convergence import ConvergenceTable
    from rtpost._scalar.verification.norms import ErrorNorms, measure_errors
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "rtpost": ["forms", "plot", "shapes"],
            "rtpost._adapt.equation": ["Enclosure"],
            "rtpost._api.bands": ["Bands", "Gap", "bands"],
            "rtpost._api.solve": ["solve"],
            "rtpost._adapt.result": ["Certificate", "Mode", "Result", "Step"],
            "rtpost._scalar.steps": [
                "Eigenpairs",
                "Improved",
                "bound",
                "eigenpairs",
                "estimate",
                "mark",
                "postprocess",
                "refine",
                "vertex_averages",
            ],
            "rtpost._runtime.errors": ["InputError", "RtpostError", "SolverError"],
            "rtpost._io.problem_file": ["ProblemFile", "read_problem"],
            "rtpost._io.storage": ["load", "save"],
            "rtpost._mesh.domain": ["Domain"],
            "rtpost._mesh.functions.points": ["evaluate"],
            "rtpost._scalar.estimates": ["Estimates"],
            "rtpost._scalar.problem.problem": ["Problem"],
            "rtpost._scalar.verification.convergence": ["ConvergenceTable"],
            "rtpost._scalar.verification.norms": ["ErrorNorms", "measure_errors"],
            "rtpost._runtime.version": ["__version__"],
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
