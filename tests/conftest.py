import os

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

import rtpost  # noqa: F401  (it starts MPI, which PETSc needs before a test imports it)


@pytest.fixture
def unfollowed_jumps(monkeypatch):
    """Shapes keep their meshes, as files do, so that only the ranges can find a jump."""
    monkeypatch.setattr("rtpost._api.solve.along_jumps", lambda problem: problem)


@pytest.fixture
def no_views(monkeypatch):
    """Results are saved without fields and a report, which take seconds to draw."""
    for module in ("_cli.solving", "_io.storage"):
        monkeypatch.setattr(f"rtpost.{module}.save_views", lambda result, folder: None)
