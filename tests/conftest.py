import os

# Tests run side by side, so even two ranks outnumber the free cores. Children inherit this.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")

import rtpost  # noqa: F401  (it starts MPI, which PETSc needs before a test imports it)
