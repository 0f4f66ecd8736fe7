# %% [markdown]
# # Kim's postprocess on the square
#
# Tables 1–4 and Figure 1 of Kim, "Postprocessing for the Raviart–Thomas mixed finite element
# approximation of the eigenvalue problem". One solve in P_{k+2} turns the RT_k eigenpair into a
# function ψ, which improves the eigenvalue by two orders and estimates the errors of uₕ and pₕ.

# %%
import os

import numpy as np
import ufl

import rtpost

levels = 3 if os.environ.get("RTPOST_DEMO_SMALL") else 5
exact = 2 * np.pi**2


def first_mode(x):
    return ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])


for n in 2, 4, 8:
    rtpost.plot.mesh(rtpost.shapes.square(n), path=f"output/kim_square_{n}.png")

# %% [markdown]
# The effectivity indices I_u = η_u/‖u − uₕ‖ and I_p = η_p/‖p − pₕ‖ tend to 1.

# %%
for order, coarsest in (0, 4), (1, 2):
    mixed = rtpost.ConvergenceTable(title=f"Table {2 * order + 1}: RT{order}")
    post = rtpost.ConvergenceTable(title=f"Table {2 * order + 2}: postprocessed in P{order + 2}")
    for n in coarsest * 2 ** np.arange(levels):
        problem = rtpost.Problem(rtpost.shapes.square(n, diagonal="crossed"))
        pairs = rtpost.eigenpairs(problem, order=order, solver="ufl")
        improved = rtpost.postprocess(pairs)
        estimates, errors = rtpost.estimate(improved), rtpost.measure_errors(improved, first_mode)
        mixed.add(
            1 / n,
            {"‖u−uₕ‖": errors.u, "‖p−pₕ‖": errors.p, "|λ−λₕ|": exact - pairs.eigenvalues[0]},
            {"I_u": estimates.eta_u[0] / errors.u, "I_p": estimates.eta_p[0] / errors.p},
        )
        gap = improved.quotients[0] - exact
        post.add(1 / n, {"|p−ψ|₁": errors.grad_psi, "‖p−ψ‖": errors.psi, "λ̂ₕ−λ": gap})
    if problem.domain.comm.rank == 0:
        print(f"{mixed}\n\n{post}\n")
    rtpost.plot.table(post, path=f"output/kim_table_{2 * order + 2}.png")

# %%
assert f"{post['λ̂ₕ−λ'][2]:.3e}" == "1.563e-06"  # Table 4 at h = 1/8
