# %% [markdown]
# # The band gap of a photonic crystal
#
# Rods of permittivity 12 stand on a square lattice. With the electric field E along them, light
# obeys −ΔE = (ω/c)²εE, and repeats from cell to cell up to Bloch's phase. This needs the complex
# build.

# %%
import os

import numpy as np

import rtpost

steps, tol = (2, 1e-4) if os.environ.get("RTPOST_DEMO_SMALL") else (10, 1e-6)
cell = rtpost.shapes.square(regions={"rod": {"disk": [0.5, 0.5, 0.2]}})
crystal = rtpost.Problem(cell, rho={"rod": 12, "background": 1}, boundary="periodic")

corners = np.pi * np.array([[0, 0], [1, 0], [1, 1], [0, 0]])
bands = rtpost.bands(
    crystal, corners, steps=steps, labels="ΓXMΓ", count=4, tol=tol, quantity="frequency"
)
(gap,) = bands.gaps
if cell.comm.rank == 0:
    print(f"Frequencies in units of c over the lattice constant\n{bands}\n{gap}")

# %%
rtpost.plot.bands(bands, path="output/photonic_bands.png")

# %% [markdown]
# At X, the mode below the gap lives in the rod, and the one above it has a node there.

# %%
rtpost.plot.modes(bands[steps], [1, 2], path="output/photonic_modes.png")

# %% [markdown]
# The gap's edges lie at M and at X. Conforming elements of high degree give them to eight digits.

# %%
for (lower, upper), known in ((gap.bottom, 0.28066173), (gap.top, 0.41716251)):
    assert lower - 5e-9 <= known <= upper + 5e-9
