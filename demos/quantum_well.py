# %% [markdown]
# # An electron in a quantum well
#
# Gates confine an electron in a plane of GaAs to a parabolic well, which is steeper along y than
# along x. Its levels solve Schrödinger's equation −(ħ²/2m)Δψ + Vψ = Eψ. Lengths are in metres and
# energies in meV: nothing has to be scaled first.

# %%
import os

import numpy as np
from scipy.constants import electron_mass, electron_volt, hbar, milli, nano

import rtpost

count, tol = (3, 1e-4) if os.environ.get("RTPOST_DEMO_SMALL") else (6, 1e-8)
kinetic = hbar**2 / (2 * 0.067 * electron_mass) / (milli * electron_volt)  # ħ²/2m, in meV m²
quantum_x, quantum_y = 4.0, 6.5  # ħω, in meV


def potential(x):
    return ((quantum_x * x[0]) ** 2 + (quantum_y * x[1]) ** 2) / (4 * kinetic)


# The walls are so far out that they move no level by as much as the tolerance.
box = rtpost.shapes.polygon([(-100, -80), (100, -80), (100, 80), (-100, 80)], scale=nano)
result = rtpost.solve(rtpost.Problem(box, A=kinetic, c=potential), count=count, tol=tol)
if box.comm.rank == 0:
    print(f"Energy levels in meV\n{result}")

# %%
rtpost.plot.modes(result, path="output/quantum_well_states.png")

# %%
rtpost.plot.spectrum(result, path="output/quantum_well_levels.png")

# %% [markdown]
# The levels are those of two harmonic oscillators, and the ground state is a Gaussian, whose
# probability density at the centre is known too.

# %%
levels = [quantum_x * (i + 0.5) + quantum_y * (j + 0.5) for i in range(6) for j in range(6)]
np.testing.assert_allclose(result.eigenvalues, sorted(levels)[:count], rtol=tol)

peak = np.sqrt(quantum_x * quantum_y) / (2 * np.pi * kinetic)  # in 1/m²
np.testing.assert_allclose(abs(result.modes[0]([0, 0])) ** 2, peak, rtol=np.sqrt(tol))
