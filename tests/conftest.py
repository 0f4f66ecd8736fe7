"""The environment of MPI for all tests, and the fixtures that several folders share."""

import os
from contextlib import ExitStack

# Tests run side by side, so even two ranks outnumber the free cores. Children inherit this.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")
# Open MPI refuses more ranks than cores, and a container's root, unless it is told otherwise.
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_btl", "^tcp")  # it complains where there is no network
os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")

import pytest

# rtpost starts MPI, which PETSc needs before a helper or a test imports it.
import rtpost  # noqa: F401

# isort: split
from patching import substituted

from rtpost._io.report import write_report
from rtpost._io.storage import save_views
from rtpost._scalar.problem.jumps import fit_mesh_to_jumps


@pytest.fixture
def patch():
    """`patch(original, stand_in)` replaces a function of rtpost until the end of the test."""
    with ExitStack() as stack:
        yield lambda original, stand_in: stack.enter_context(substituted(original, stand_in))


@pytest.fixture
def unfollowed_jumps(patch):
    """Shapes keep their meshes, as files do, so that only the ranges can find a jump."""
    patch(fit_mesh_to_jumps, lambda problem: problem)


@pytest.fixture
def no_views(patch):
    """Results are saved without fields and a report, which take seconds to draw."""
    patch(save_views, lambda result, folder: None)


@pytest.fixture
def no_report(patch):
    """Results are saved with their fields, but without a report."""
    patch(write_report, lambda result, path: None)
