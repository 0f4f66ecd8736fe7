# %% [markdown]
# # Kim's method from the forms
#
# The whole of Kim, "Postprocessing for the Raviart–Thomas mixed finite element approximation of the
# eigenvalue problem", with `rtpost.forms` and plain DOLFINx and SLEPc calls: RT1 on the square.

# %%
from mpi4py import MPI
from slepc4py import SLEPc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_matrix

import rtpost
from rtpost import forms

problem, k = rtpost.Problem(rtpost.shapes.square(8)), 1
comm = MPI.COMM_WORLD
lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def integral(form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form))).real


# %% The mixed eigenproblem (4), by shift and invert about 0
W = forms.mixed_space(problem, k)
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
bcs = forms.boundary_conditions(problem, W)
K = assemble_matrix(fem.form(forms.mixed(problem, (u, p), (v, q))), bcs)
M = assemble_matrix(fem.form(forms.mass(problem, p, q)), bcs, diag=0)
K.assemble()
M.assemble()
eps = SLEPc.EPS().create(comm)
eps.setOperators(K, M)
eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)  # so that (ρpₕ, pₕ) = 1
eps.setTarget(0)
eps.getST().setType("sinvert")
eps.getST().getKSP().getPC().setType("lu")
eps.getST().getKSP().getPC().setFactorSolverType("mumps")
eps.solve()
w = fem.Function(W)
raw = eps.getEigenpair(0, w.x.petsc_vec).real
w.x.scatter_forward()
u_h, p_h = ufl.split(w)

# %% The postprocess (8), and its Rayleigh quotient
V = forms.primal_space(problem, k + 2)
trial, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
a, load = forms.primal(problem, trial, phi), forms.mass(problem, raw * p_h, phi)
bcs = forms.boundary_conditions(problem, V)
psi = LinearProblem(a, load, bcs=bcs, petsc_options=lu, petsc_options_prefix="psi_").solve()
improved = integral(forms.primal(problem, psi, psi)) / integral(forms.mass(problem, psi, psi))

# %% The estimates (15)
eta_u = integral(forms.eta_u_squared(problem, u_h, psi)) ** 0.5
eta_p = integral(forms.eta_p_squared(problem, p_h, psi)) ** 0.5
estimate, exact = integral(forms.raw_error(problem, raw, u_h, p_h, psi)), 2 * np.pi**2
if comm.rank == 0:
    print(f"η_u = {eta_u:.3e}, η_p = {eta_p:.3e}")
    print(
        f"λ − λₕ = {exact - raw:.3e}, estimated as {estimate:.3e}; λ̂ₕ − λ = {improved - exact:.3e}"
    )

# %%
assert f"{improved - exact:.3e}" == "1.563e-06"  # Table 4 at h = 1/8
