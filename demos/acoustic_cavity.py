# %% [markdown]
# # An acoustic cavity with two materials
#
# A rigid box of 1 m by 0.6 m holds air, and along one wall a layer of foam, taken as a lossless
# fluid. With density ϱ and speed of sound v, the pressure satisfies −div(∇p/ϱ) = ω² p/(ϱv²).
# The gmsh file names the two regions.

# %%
import os
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import rtpost

count, tol = (4, 1e-6) if os.environ.get("RTPOST_DEMO_SMALL") else (9, 1e-10)
demos = Path(globals().get("__file__", "notebook")).resolve().parent
density = {"air": 1.2, "foam": 3.0}  # kg/m³
speed = {"air": 343.0, "foam": 180.0}  # m/s

problem = rtpost.Problem(
    demos.parent / "meshes" / "cavity.msh",
    A={name: 1 / density[name] for name in density},
    rho={name: 1 / (density[name] * speed[name] ** 2) for name in density},
    boundary="neumann",
)
result = rtpost.solve(problem, count=count, tol=tol)
rtpost.plot.mesh(result, path="output/cavity_mesh.png")

# %% [markdown]
# The first mode is a constant pressure, at 0 Hz. The others are the resonances.

# %%
rtpost.plot.modes(result, range(2, count + 1), path="output/cavity_modes.png")

# %% [markdown]
# Variables separate: with m half waves across the box, p is a cosine of x in each layer. At a
# resonance, the pressure and the velocity match where the layers meet.


# %%
def mismatch(hertz, m):
    air, foam = (
        np.emath.sqrt((2 * np.pi * hertz / speed[name]) ** 2 - (m * np.pi / 0.6) ** 2)
        for name in ("air", "foam")
    )
    return np.real(
        air / density["air"] * np.sin(0.75 * air) * np.cos(0.25 * foam)
        + foam / density["foam"] * np.sin(0.25 * foam) * np.cos(0.75 * air)
    )


scan = np.arange(1.0, 700.0)
exact = sorted(
    brentq(mismatch, scan[i], scan[i + 1], args=(m,))
    for m in range(5)
    for i in np.flatnonzero(np.diff(np.sign(mismatch(scan, m))))
)[: count - 1]

lower, hertz, upper = np.sqrt([result.lower[1:], result.eigenvalues[1:], result.upper[1:]]) / (
    2 * np.pi
)
if problem.domain.comm.rank == 0:
    print("mode   frequency (Hz)      closed form  interval's width")
    for row in zip(range(2, count + 1), hertz, exact, upper - lower, strict=True):
        print("{:4}  {:15.9f}  {:15.9f}  {:16.1e}".format(*row))

assert np.all((lower <= exact) & (exact <= upper))
np.testing.assert_allclose(hertz, exact, rtol=tol)
