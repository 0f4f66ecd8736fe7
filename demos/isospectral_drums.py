# %% [markdown]
# # Isospectral drums
#
# Gordon, Webb and Wolpert showed that one cannot hear the shape of a drum: these two polygons have
# the same Dirichlet eigenvalues. We enclose the first ten of each, and see the intervals overlap.

# %%
import os

import numpy as np

import rtpost

count, tol = (3, 1e-5) if os.environ.get("RTPOST_DEMO_SMALL") else (10, 1e-9)
first = rtpost.solve(rtpost.Problem(rtpost.shapes.drum_1()), count=count, tol=tol)
second = rtpost.solve(rtpost.Problem(rtpost.shapes.drum_2()), count=count, tol=tol)
if first.domain.comm.rank == 0:
    print(f"First drum\n{first}\n\nSecond drum\n{second}")

# %% [markdown]
# The eigenfunctions differ. The ninth is the first mode of the seven triangles that make up each.

# %%
rtpost.plot.modes(first, path="output/drum_1.png")

# %%
rtpost.plot.modes(second, path="output/drum_2.png")

# %% [markdown]
# Driscoll ("Eigenmodes of isospectral drums", 1997) gives twelve digits.

# %%
driscoll = np.array(
    [2.53794399980, 3.65550971352, 5.17555935622, 6.53755744376, 7.24807786256,
     9.20929499840, 10.5969856913, 11.5413953956, 12.3370055014, 13.0536540557]
)[:count]  # fmt: skip
assert np.all(np.maximum(first.lower, second.lower) <= np.minimum(first.upper, second.upper))
np.testing.assert_allclose(first.eigenvalues, driscoll, rtol=tol)
np.testing.assert_allclose(second.eigenvalues, driscoll, rtol=tol)
