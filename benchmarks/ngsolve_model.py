"""An eigenvalue problem in NGSolve, solved by conforming elements, sparse Cholesky and ARPACK."""

from dataclasses import dataclass, field

import ngsolve as ng
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs


@dataclass
class Model:
    """−div(A∇p) + c p = λρp on a mesh. A coefficient that is None is 1 for A and ρ, and 0 for c."""

    mesh: ng.Mesh
    A: object = None
    c: object = None
    rho: object = None
    dirichlet: str = ".*"  # the other sides are Neumann unless named below
    robin: dict = field(default_factory=dict)  # α by side
    steklov: dict = field(default_factory=dict)  # σ by side; ρ is then 0
    periodic: bool = False
    shift: float = 0  # below the spectrum, or in the middle of a window
    spare: int = 0  # how many more eigenvalues to find, so that they cover a window
    start: float | None = None  # roughly the first eigenvalue of that window


def times(coefficient, term):
    return term if coefficient is None else coefficient * term


def eigenvalues(model, degree, count, tol):
    """The `count` wanted eigenvalues in order, and the number of unknowns."""
    space = ng.H1(model.mesh, order=degree, dirichlet=model.dirichlet)
    if model.periodic:
        space = ng.Periodic(space)
    p, q = space.TnT()
    stiffness, mass = (ng.BilinearForm(space, symmetric=True) for _ in range(2))
    energy = times(model.A, ng.grad(p)) * ng.grad(q)
    potential = model.c
    if not model.steklov:
        mass += times(model.rho, p) * q * ng.dx
        if model.shift:
            potential = times(model.rho, -model.shift) + (0 if model.c is None else model.c)
    stiffness += (energy if potential is None else energy + potential * p * q) * ng.dx
    for side, alpha in model.robin.items():
        stiffness += alpha * p * q * ng.ds(side)
    for side, sigma in model.steklov.items():
        mass += sigma * p * q * ng.ds(side)
        stiffness += -model.shift * sigma * p * q * ng.ds(side)
    inverse = stiffness.Assemble().mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    product = inverse @ mass.Assemble().mat
    given, result = mass.mat.CreateColVector(), mass.mat.CreateColVector()

    def source_operator(values):
        given.FV().NumPy()[:] = values
        result.data = product * given
        return result.FV().NumPy().copy()

    operator = LinearOperator((space.ndof,) * 2, source_operator, dtype=float)
    found = eigs(operator, count + model.spare, tol=min(1e-9, tol / 100), return_eigenvectors=False)
    values = np.sort(model.shift + 1 / found.real)
    first = 0 if model.start is None else min(abs(values - model.start).argmin(), model.spare)
    return values[first : first + count], space.ndof
