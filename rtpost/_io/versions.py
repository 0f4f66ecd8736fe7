"""The versions of the software that computes a result."""

import platform
from importlib import metadata

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx
import numpy as np
import scipy


def versions() -> dict[str, str]:
    """Each component's version by its name, and last the scalar type."""
    vendor, release = MPI.get_vendor()
    return {
        "rtpost": metadata.version("rtpost"),
        "Python": platform.python_version(),
        "DOLFINx": dolfinx.__version__,
        "PETSc": _dotted(PETSc.Sys.getVersion()),
        "SLEPc": _dotted(SLEPc.Sys.getVersion()),
        "MPI": f"{vendor} {_dotted(release)}",
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
        "scalar type": np.dtype(PETSc.ScalarType).name,
    }


def _dotted(release: tuple[int, ...]) -> str:
    return ".".join(map(str, release))
