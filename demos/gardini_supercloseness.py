# %% [markdown]
# # Supercloseness
#
# The experiments of Gardini, "Mixed approximation of eigenvalue problems: a superconvergence
# result". For the Neumann Laplacian, pₕ is much nearer to Pₕp, the L² projection of p, than to p.
# Her normalisation is ‖uₕ‖ = ‖u‖, and her refinement splits each triangle into four similar ones.

# %%
import os

from mpi4py import MPI

import numpy as np
import ufl

import rtpost

levels = 3 if os.environ.get("RTPOST_DEMO_SMALL") else 5
METHODS = {"RT0": ("rt", 0), "BDM1": ("bdm", 1)}
HIGHER = {"RT1": ("rt", 1), "RT2": ("rt", 2), "BDM2": ("bdm", 2)}


def experiment(name, domain, methods, exact, index):
    """Print and draw each method's errors on refinements of `domain`; return the tables."""
    rtpost.plot.mesh(domain, path=f"output/gardini_{name}.png")
    tables = {method: rtpost.ConvergenceTable(title=f"{method}, {name}") for method in methods}
    problem = rtpost.Problem(domain, boundary="neumann")
    for level in range(levels):
        if level:
            problem = rtpost.refine(problem)
        for method, (element, order) in methods.items():
            pairs = rtpost.eigenpairs(
                problem, count=index, element=element, order=order, solver="ufl"
            )
            improved = rtpost.postprocess(pairs)
            errors = rtpost.measure_errors(improved, exact, index=index, normalisation="flux")
            row = {"‖u−uₕ‖": errors.u, "‖div(u−uₕ)‖": errors.div_u, "‖p−pₕ‖": errors.p}
            tables[method].add(2.0**-level, row | {"‖Pₕp−pₕ‖": errors.projection})
    for method, table in tables.items():
        if MPI.COMM_WORLD.rank == 0:
            print(f"{table}\n")
        rtpost.plot.table(table, path=f"output/gardini_{name}_{method}.png")
    return tables


def cosines(x):
    return ufl.cos(x[0]) * ufl.cos(x[1])


# %% [markdown]
# Tables 1 and 3: the square (0, π)², where cos x cos y is the fourth mode, after the constant,
# cos x and cos y. In all tables h is relative to the first mesh.

# %%
union_jack = rtpost.shapes.square(2, diagonal="union-jack", scale=np.pi)
structured = experiment("structured", union_jack, METHODS, cosines, index=4)

# %% [markdown]
# Tables 2 and 4, on an unstructured mesh of our own. The paper leaves higher orders open: here
# ‖Pₕp − pₕ‖ falls like h³ for RT1, and like h⁴ for RT2 and BDM2.

# %%
square = rtpost.shapes.polygon([[0, 0], [0.37, 0], [1, 0], [1, 1], [0, 1]], scale=np.pi)
unstructured = experiment("unstructured", square, METHODS | HIGHER, cosines, index=4)

# %% [markdown]
# Tables 5 and 6: on the L-shape the rate is 4/3. An adaptive solve stands in for the exact mode.

# %%
l_shape = rtpost.shapes.l_shape(1, scale=np.pi / 2)
finer = rtpost.solve(rtpost.Problem(l_shape, boundary="neumann"), count=2, tol=1e-10, bounds=False)
singular = experiment("L-shape", l_shape, METHODS, finer.modes[1], index=2)

# %%
np.testing.assert_allclose(structured["RT0"]["‖Pₕp−pₕ‖"][2], 0.010459, rtol=3e-3)  # Table 1
rates = [table.fitted_rate("‖Pₕp−pₕ‖") for table in [*unstructured.values(), singular["RT0"]]]
np.testing.assert_allclose(rates, [2, 2, 3, 4, 4, 4 / 3], atol=0.2)
