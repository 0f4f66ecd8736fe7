# %% [markdown]
# # How an eigenvalue depends on a coefficient, and on the shape
#
# A simple eigenvalue of a self-adjoint problem is a stationary value of a(p, p)/(ρp, p). So its
# derivative is that of a(p, p) − λ(ρp, p) with the normalised p held fixed, and UFL can take it
# from `rtpost.forms`. Central differences of two more solves check each derivative.

# %%
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import rtpost
from rtpost import forms


def membrane(bump=0.0, bend=0.0):
    """A loaded square. `bump` stiffens it in the middle, and `bend` pushes its top side out."""
    domain = rtpost.shapes.square(8)
    x = domain.mesh.geometry.x
    x[:, 1] += bend * x[:, 1] * np.sin(np.pi * x[:, 0])
    A, boundary = f"1 + {bump}*exp(-8*((x - 0.5)^2 + (y - 0.5)^2))", {"top": {"robin": 3}}
    return rtpost.Problem(domain, A=A, rho="1 + x*y", boundary=boundary)


def lowest(problem):
    improved = rtpost.postprocess(rtpost.eigenpairs(problem, order=2))
    return improved.eigenvalues[0], improved.eigenfunctions()[0]


def integral(form):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form))).real


problem = membrane()
mesh, (value, p) = problem.domain.mesh, lowest(problem)
k, x = forms.coefficients(problem, quadrature_degree=12), ufl.SpatialCoordinate(problem.domain.mesh)

# %% [markdown]
# For a coefficient, add a multiple t of the change to it, and differentiate with respect to t.

# %%
t = ufl.variable(fem.Constant(mesh, p.dtype.type(0)))
stiffer = replace(k, A=k.A + t * ufl.exp(-8 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)))
by_bump = integral(ufl.diff(forms.primal(stiffer, p, p) - value * forms.mass(stiffer, p, p), t))

# %% [markdown]
# For the shape, differentiate with respect to the coordinate, along the motion of the nodes. The
# formula for ρ stays where it is while the domain moves.

# %%
motion = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
motion.interpolate(lambda x: np.array([0 * x[0], x[1] * np.sin(np.pi * x[0])]))
by_bend = integral(ufl.derivative(forms.primal(k, p, p) - value * forms.mass(k, p, p), x, motion))

# %%
step, derivatives = 1e-4, {"bump": by_bump, "bend": by_bend}
for name, derivative in derivatives.items():
    above, below = (lowest(membrane(**{name: size}))[0] for size in (step, -step))
    difference = (above - below) / (2 * step)
    if MPI.COMM_WORLD.rank == 0:
        print(f"dλ/d({name}) = {derivative:.6f} from the forms, {difference:.6f} by differences")
    assert abs(derivative / difference - 1) < 1e-6
