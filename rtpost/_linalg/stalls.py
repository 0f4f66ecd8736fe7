"""When to give an iteration up, and how much memory a factorisation may take in its place."""

import os

from mpi4py import MPI
from petsc4py import PETSc

from rtpost._parallel import smallest

_USUAL_ITERATIONS = {2: 50, 3: 100}  # by dimension; multigrid that works needs fewer
_EQUATIONS_PER_ITERATION = 400  # in 3D, factoring costs as much as one iteration for so many


def patience(dim: int, equations: int, spent: int) -> int:
    """How many iterations the next solve may take, after `spent`, before factoring is cheaper."""
    factoring = equations // _EQUATIONS_PER_ITERATION if dim == 3 else 0
    return max(_USUAL_ITERATIONS[dim], factoring - spent)


class StallTest:
    """A convergence test that ends an iteration whose rate will not do within `limit` steps."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._first = self._least = 0.0

    def __call__(self, ksp: PETSc.KSP, step: int, residual: float) -> int:
        if not step:
            self._first = self._least = residual
        self._least = min(self._least, residual)
        on_course = self._least <= self._first * ksp.rtol ** (step / self.limit)
        reasons = PETSc.KSP.ConvergedReason
        # CG often idles at first, while it finds the few modes that the cycle misses.
        return reasons.ITERATING if on_course or 3 * step < self.limit else reasons.DIVERGED_MAX_IT


def megabytes_for_factors(comm: MPI.Comm) -> int:
    """Each rank's share of half of its machine's memory. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / (2e6 * node.size)
    node.Free()
    return int(smallest(comm, share))
