"""What is loaded when: MPI at once, then PETSc, SLEPc and DOLFINx, and the rest on first use.

Importing this module starts MPI, which must come before PETSc and DOLFINx bind to it. So
`rtpost/__init__.py` imports it first. Those libraries wait for `load_fenicsx`. The module also
keeps the ranks from competing for cores, by spinning or through BLAS's threads.

After a bare `import scipy`, `scipy.spatial` loads only when it is looked up. `LazyModule` makes any
other module behave so, and `lazy_names` the public names. What every solve needs is imported in the
usual way, so that its loading is not timed as part of the solve.
"""

import gc
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, lru_cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from threadpoolctl import ThreadpoolController

from rtpost._runtime.errors import DOLFINX_SERIES, INSTALL_ADVICE, InstallationError, required
from rtpost._runtime.machine import cores

# The public names in these can be looked up even if FEniCSx is missing or too old.
_MODULES_WITHOUT_FENICSX = ("rtpost._runtime.errors", "rtpost._runtime.version")

# `python -m rtpost` imports the package, and so starts MPI, before it runs the command.
# Only in that case does the package import the command.
if sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)] == "rtpost":
    from rtpost_command import stop_on_signals

    stop_on_signals()

# MPI waits by spinning, which starves the other ranks when they outnumber the cores.
_LOCAL_RANKS = os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")
if _LOCAL_RANKS and int(_LOCAL_RANKS) > cores():
    os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")

with required("mpi4py"):
    from mpi4py import MPI

START_TIME = time.monotonic()  # taken before the slow imports, so that the heartbeat counts them

# Starting these is collective, so it cannot wait for a first use that only some ranks may make.
if MPI.COMM_WORLD.size > 1:
    with required("slepc4py"):
        from slepc4py import SLEPc  # noqa: F401


@contextmanager
def large_import() -> Iterator[None]:
    """Around a large import: keep the signal handlers that PETSc would replace as it starts.

    Garbage collection pauses too, as it would search the new modules again and again in vain.
    """
    petsc_may_start = "petsc4py.PETSc" not in sys.modules
    in_main_thread = threading.current_thread() is threading.main_thread()
    signals = signal.valid_signals() if petsc_may_start and in_main_thread else ()
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
        for number in signals:
            # Python does not see PETSc's changes, and so still reports the earlier handler.
            if (handler := signal.getsignal(number)) not in (None, signal.SIG_DFL):
                signal.signal(number, handler)


def one_blas_thread() -> AbstractContextManager[object]:
    """One BLAS thread for each rank within a `with` block, unless the user has set a number."""
    if "OMP_NUM_THREADS" in os.environ or "OPENBLAS_NUM_THREADS" in os.environ:
        return nullcontext()
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """The controller of the BLAS libraries that are loaded.

    `module_count` is only the cache's key, since any import may bring a BLAS of its own.
    """
    return ThreadpoolController()


@cache
def load_fenicsx() -> None:
    """Import PETSc, SLEPc and DOLFINx; raise an `InstallationError` if rtpost cannot use them."""
    for name in ("petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx"):
        with required(name), large_import():
            import_module(name)
    found = import_module("dolfinx").__version__
    series = tuple(map(int, re.findall(r"\d+", found)[:2]))
    if series < DOLFINX_SERIES:
        raise InstallationError(f"DOLFINx {found} is too old. {INSTALL_ADVICE}")
    if series > DOLFINX_SERIES:
        warnings.warn(f"DOLFINx {found} is untested, and may fail. {INSTALL_ADVICE}", stacklevel=1)


class LazyModule:
    """Stands for a module, and imports it when one of its attributes is looked up."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # tools probe for these, and must not cause the import
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    import shapely
else:
    shapely = LazyModule("shapely")


def lazy_names(
    module: str, homes: dict[str, list[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for a `module` whose public names are imported on first use.

    `homes` lists the names under the modules that define them. A name that is listed under `module`
    itself is a submodule.
    """
    home_of = {name: home for home, names in homes.items() for name in names}
    namespace = vars(sys.modules[module])

    def look_up(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        if home_of[name] not in _MODULES_WITHOUT_FENICSX:
            load_fenicsx()
        with large_import():
            if home_of[name] == module:
                return import_module(f"{module}.{name}")
            namespace[name] = getattr(import_module(home_of[name]), name)
        return namespace[name]

    return look_up, lambda: sorted({*namespace, *home_of})
