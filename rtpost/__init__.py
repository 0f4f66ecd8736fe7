"""Eigenvalues of second-order elliptic problems, to a tolerance, with lower and upper bounds."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

from rtpost import _runtime  # noqa: F401  (it must precede MPI, PETSc and DOLFINx)

# isort: split
from rtpost import forms, shapes
from rtpost._bounds.enclosure import Enclosure
from rtpost._driver.loop import solve
from rtpost._driver.result import Mode, Result, Step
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

if TYPE_CHECKING:
    from rtpost import plot
else:

    def __getattr__(name: str) -> object:
        if name == "plot":  # matplotlib is slow to import
            return import_module("rtpost.plot")
        raise AttributeError(f"module 'rtpost' has no attribute {name!r}")


__version__ = version("rtpost")

__all__ = [
    "ConvergenceTable",
    "Domain",
    "Eigenpairs",
    "Enclosure",
    "ErrorNorms",
    "Estimates",
    "Improved",
    "InputError",
    "Mode",
    "Problem",
    "ProblemFile",
    "Result",
    "RtpostError",
    "SolverError",
    "Step",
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
