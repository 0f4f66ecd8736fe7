# %% [markdown]
# # Kim's adaptive L-shape
#
# Figures 2–4 of Kim, "Postprocessing for the Raviart–Thomas mixed finite element approximation of
# the eigenvalue problem". The indicator is η_K² = ‖uₕ − ∇ψ‖² + ‖pₕ − ψ‖² on K, and a cell is
# refined if its η_K is at least half the largest. Expect λₕ to converge like N^−(k+1), λ̂ₕ about
# one order faster, and I_λ = (η_u² − λₕη_p²)/(λ − λₕ) to tend to 1.

# %%
import os

import rtpost

unknowns = 25_000 if os.environ.get("RTPOST_DEMO_SMALL") else 200_000
exact = 9.639723844021941
start = rtpost.Problem(rtpost.shapes.l_shape(2, diagonal="right"))
rtpost.plot.mesh(start.domain, path="output/kim_l_shape.png")

# %%
effectivities = []
for order in 0, 1:
    problem, table = start, rtpost.ConvergenceTable("N", title=f"RT{order} on the L-shape")
    while not len(table) or table["N"][-1] < unknowns:
        pairs = rtpost.eigenpairs(problem, order=order, solver="ufl")
        improved = rtpost.postprocess(pairs)
        estimates = rtpost.estimate(improved)
        error = exact - pairs.eigenvalues[0]
        table.add(
            pairs.unknowns,
            {"|λ−λₕ|": error, "λ̂ₕ−λ": improved.quotients[0] - exact},
            {"I_λ": estimates.raw_errors[0] / error},
        )
        if problem.domain.cells < 3_000:  # few enough to tell apart in a picture
            pictured = problem.domain
        indicators = estimates.eta_u_by_cell + estimates.eta_p_by_cell
        flags = rtpost.mark(problem, indicators, marking="maximum", theta=0.5)
        problem = rtpost.refine(problem, flags)
    if problem.domain.comm.rank == 0:
        print(f"{table}\n")
    rtpost.plot.mesh(pictured, path=f"output/kim_rt{order}_mesh.png")
    rtpost.plot.table(table, path=f"output/kim_rt{order}_errors.png")
    rtpost.plot.table(table, "I_λ", path=f"output/kim_rt{order}_effectivity.png")
    effectivities.append(table["I_λ"][-1])

# %% [markdown]
# On coarse meshes the error of RT1's λₕ changes sign, and I_λ is far from 1 where it does.

# %%
assert all(abs(index - 1) < 0.05 for index in effectivities)
