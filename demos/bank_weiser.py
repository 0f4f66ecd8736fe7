# %% [markdown]
# # Bank–Weiser enhancement
#
# Tables 1–3 and Figure 1 of Kim, "Enhancing eigenvalue approximation with Bank–Weiser error
# estimators". Small problems on each cell correct a conforming P1 or P2 eigenfunction. Where it is
# smooth, as the L-shape's third is, its Rayleigh quotient λ̂ₕ gains two orders.

# %%
import os

import numpy as np
import ufl

import rtpost

divisions = (4, 8, 16) if os.environ.get("RTPOST_DEMO_SMALL") else (4, 8, 16, 32, 64, 128)
exact = np.array([9.639723844021941, 15.197251926454343, 2 * np.pi**2])
rtpost.plot.mesh(rtpost.shapes.l_shape(4, diagonal="right"), path="output/bank_weiser_mesh.png")


def third_mode(x):
    return ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])


# %% [markdown]
# The paper's λ̂ₕ are the `quotients`. `solve` reports the Ritz values on the span of all three
# functions, which are upper bounds; the last column shows how little they differ. The third table
# also has the effectivity index η/‖∇(p − pₕ)‖.

# %%
for order in 1, 2:
    tables = [rtpost.ConvergenceTable(title=f"Table {number}: P{order}") for number in (1, 2, 3)]
    for n in divisions:
        problem = rtpost.Problem(rtpost.shapes.l_shape(n, diagonal="right"))
        pairs = rtpost.eigenpairs(problem, count=3, element="lagrange", order=order, solver="ufl")
        improved = rtpost.postprocess(pairs)
        error = rtpost.measure_errors(improved, third_mode, index=3).u
        shown = [{}, {}, {"effectivity": rtpost.estimate(improved).eta_u[2] / error}]
        for mode, table in enumerate(tables):
            raw, enhanced, ritz = (
                values[mode] - exact[mode]
                for values in (pairs.eigenvalues, improved.quotients, improved.eigenvalues)
            )
            ratio = {"Ritz error / λ̂ₕ's": ritz / enhanced}
            table.add(1 / n, {"|λ−λₕ|": raw, "|λ−λ̂ₕ|": enhanced}, shown[mode] | ratio)
    for number, table in enumerate(tables, 1):
        if problem.domain.comm.rank == 0:
            print(f"{table}\n")
        rtpost.plot.table(table, path=f"output/bank_weiser_p{order}_mode_{number}.png")

# %%
assert f"{tables[2]['|λ−λ̂ₕ|'][2]:.3e}" == "7.114e-07"  # Table 3, P2, at h = 1/16
