# %% [markdown]
# # Convection and complex coefficients
#
# The eight experiments of "A posteriori analysis of the mixed finite element method for general
# second-order ..." (doi:10.35629/0743-11010825), for −div(∇p + b p) + c p = λp. With RT0, the
# residual indicator and bulk marking, the error of λₕ falls like 1/N. The two cases with complex
# coefficients run only in the complex build.

# %%
import os

from mpi4py import MPI

import dolfinx
import numpy as np

import rtpost

small = bool(os.environ.get("RTPOST_DEMO_SMALL"))
n, unknowns, tol = (4, 3_000, 1e-4) if small else (8, 100_000, 1e-9)
variable = {"b": ["1 + (x - 0.5)^2", "(x - 0.5)*(y - 0.5)"], "c": "exp((x - 0.5)*(y - 0.5))"}

# %% [markdown]
# Constant coefficients add b·b/4 + c to the Laplacian's eigenvalues. Some of the paper's reference
# values disagree with that; docs/papers.md has the details.

# %%
laplace = np.array([9.639723844021941, 8.3713297112])  # on the L-shape and the slit
cases = {
    "laplace": ({}, laplace),
    "constant": ({"b": [3, 0]}, laplace + 2.25),
    "variable": (variable, [12.69836382827, 11.742806]),
}
if np.issubdtype(dolfinx.default_scalar_type, np.complexfloating):
    cases["complex"] = ({"b": [1 + 2j, 1 + 2j], "c": 1j}, laplace - 1.5 + 3j)

# %% [markdown]
# Each case is solved twice: as in the paper, and with rtpost's defaults.

# %%
found, known = [], []
for name, (coefficients, values) in cases.items():
    for shape, exact in zip((rtpost.shapes.l_shape, rtpost.shapes.slit), values, strict=True):
        problem = rtpost.Problem(shape(n, diagonal="right"), **coefficients)
        result = rtpost.solve(
            problem,
            order=0,
            estimator="residual",
            theta=0.4,
            bounds=False,
            max_unknowns=unknowns,
            solver="ufl",
        )
        best = rtpost.solve(rtpost.Problem(shape(), **coefficients), tol=tol).modes[0]
        label = f"{name}_{shape.__name__}"
        table = rtpost.ConvergenceTable("N", title=f"{label}: λ = {exact:.12g}")
        for step in result.history:
            errors = {"|λ−λₕ|": step.raw[0] - exact, "|λ−λ̂ₕ|": step.eigenvalues[0] - exact}
            table.add(step.unknowns, errors, {"λₕ": step.raw[0]})
        if MPI.COMM_WORLD.rank == 0:
            print(f"{table}\nWith the defaults: {best.eigenvalue:.12g} ± {best.error:.1e}\n")
        rtpost.plot.mesh(result, path=f"output/convection_{label}_mesh.png")
        rtpost.plot.convergence(result, exact, path=f"output/convection_{label}_errors.png")
        found.append(best.eigenvalue)
        known.append(exact)

# %%
np.testing.assert_allclose(found, known, rtol=tol, atol=5e-7)  # one reference has 8 digits only
