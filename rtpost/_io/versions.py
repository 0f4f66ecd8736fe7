"""The versions of the software that computes a result."""

import platform
from importlib.metadata import PackageNotFoundError, version

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx
import numpy as np


def versions() -> dict[str, str | None]:
    """Each component's version by its name, or None if it is not installed."""
    try:
        gmsh = version("gmsh")
    except PackageNotFoundError:
        gmsh = None
    return {
        "rtpost": version("rtpost"),
        "Python": platform.python_version(),
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "SLEPc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "MPI": " ".join(MPI.Get_library_version().splitlines()[0].split()),
        "NumPy": np.__version__,
        "gmsh": gmsh,
    }
