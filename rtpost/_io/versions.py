"""The versions of rtpost and of the software under it, for the report and `rtpost info`."""

import platform
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx
import numpy as np

from rtpost._runtime.version import __version__

_OPTIONAL = {"gmsh": "gmsh", "h5py": "h5py", "python-flint": "flint"}  # module by distribution


def versions() -> dict[str, str | None]:
    """Each component's version by its name, or None if it is not installed."""
    return {
        "rtpost": __version__,
        "Python": platform.python_version(),
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "SLEPc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "MPI": " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split()),
        "NumPy": np.__version__,
        **{name: _optional_version(name, module) for name, module in _OPTIONAL.items()},
    }


def _optional_version(name: str, module: str) -> str | None:
    try:
        return version(name)
    except PackageNotFoundError:  # conda and Spack may leave no record of a module
        return "unknown version" if find_spec(module) else None
