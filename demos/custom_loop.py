# %% [markdown]
# # Your own adaptive loop
#
# Each step of `rtpost.solve` is public. This loop refines for the *second* mode of the L-shape
# alone, which `solve` would not do, and encloses the eigenvalue only once, at the end.

# %%
import os

import rtpost

tol = 1e-5 if os.environ.get("RTPOST_DEMO_SMALL") else 1e-8
exact = 15.197251926454343
wanted = 1  # arrays count from 0

problem = rtpost.Problem(rtpost.shapes.l_shape())
table = rtpost.ConvergenceTable("N", title="The L-shape's second eigenvalue, with RT2")
while True:
    # The third mode lets `bound` see the gap above the second.
    pairs = rtpost.eigenpairs(problem, count=3, order=2)
    improved = rtpost.postprocess(pairs)
    estimates = rtpost.estimate(improved)

    value, estimate = improved.eigenvalues[wanted], estimates.errors[wanted]
    table.add(pairs.unknowns, errors={"error": exact - value, "estimate": estimate})
    if estimate <= tol * value:
        break
    marked = rtpost.mark(problem, estimates.indicators[wanted], marking="dorfler", theta=0.7)
    problem = rtpost.refine(problem, marked)

enclosure = rtpost.bound(improved, count=2)
lower, upper = enclosure.lower[wanted], enclosure.upper[wanted]
if problem.domain.comm.rank == 0:
    print(f"{table}\n\n{lower} <= eigenvalue <= {upper}")

# %%
rtpost.plot.mesh(problem.domain, path="output/custom_loop_mesh.png")

# %%
assert lower <= exact <= upper
assert abs(value - exact) <= tol * exact
