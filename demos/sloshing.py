# %% [markdown]
# # Water that sloshes in a tank
#
# The velocity potential p is harmonic, no water passes the walls, and on the free surface
# ∂p/∂n = (ω²/g) p. So all the mass lies on the surface. A baffle on the floor slows the first mode.

# %%
import os

import numpy as np
from scipy.constants import g

import rtpost

tol = 1e-4 if os.environ.get("RTPOST_DEMO_SMALL") else 1e-8
width, depth = 2, 1  # in metres


def sloshing(*floor):
    """The modes after the first, which is a constant potential and moves no water."""
    outline = [(width, depth), (0, depth), (0, 0), *floor, (width, 0)]
    tank = rtpost.shapes.polygon(outline, sides=["surface"] + ["walls"] * (len(outline) - 1))
    problem = rtpost.Problem(
        tank, rho=0, boundary={"surface": {"steklov": 1 / g}, "walls": "neumann"}
    )
    return rtpost.solve(problem, first=2, count=3, quantity="frequency", tol=tol)


plain, baffled = sloshing(), sloshing((0.95, 0), (0.95, 0.7), (1.05, 0.7), (1.05, 0))
if plain.domain.comm.rank == 0:
    print(f"Sloshing frequencies in Hz\n{plain}\n\nWith a baffle\n{baffled}")

# %%
rtpost.plot.modes(baffled, path="output/sloshing_modes.png")

# %% [markdown]
# The plain tank has ω² = gk tanh(k·depth). Less water under the same surface lowers every
# frequency, and the intervals prove that it does so here.

# %%
k = np.pi / width * np.arange(1, 4)
exact = g * k * np.tanh(k * depth)
assert np.all((plain.lower <= exact) & (exact <= plain.upper))
assert np.all(baffled.upper < plain.lower)
