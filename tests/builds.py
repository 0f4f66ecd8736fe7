"""Which scalar type PETSc was built with, and marks for the tests that need one of the two."""

import dolfinx
import numpy as np
import pytest

COMPLEX_BUILD = np.issubdtype(dolfinx.default_scalar_type, np.complexfloating)

needs_real = pytest.mark.skipif(COMPLEX_BUILD, reason="needs the real build")
needs_complex = pytest.mark.skipif(not COMPLEX_BUILD, reason="needs the complex build")
# The complex build runs only the tests that are marked `complex_build`.
COMPLEX_ONLY = (pytest.mark.complex_build, needs_complex)
