# %% [markdown]
# # A round quantum dot
#
# A ball of GaAs lies in AlGaAs, which holds an electron in it by a step of 300 meV. The electron's
# mass jumps there too. The dot is a body of revolution, so each azimuthal order m is a problem in
# the half plane. Lengths are in nm, and energies in meV.

# %%
import os

import numpy as np
from scipy.constants import electron_mass, electron_volt, hbar, milli, nano
from scipy.optimize import brentq
from scipy.special import spherical_jn, spherical_kn

import rtpost

tol = 1e-4 if os.environ.get("RTPOST_DEMO_SMALL") else 1e-8
radius, barrier = 8, 300
unit = hbar**2 / (2 * electron_mass) / (milli * electron_volt * nano**2)
inside, outside = unit / 0.067, unit / 0.092  # ħ²/2m

# The walls are so far out that they move no level by as much as the tolerance.
section = rtpost.shapes.rectangle([32, 64], regions={"dot": {"disk": [0, 32, radius]}})
materials = {"A": {"dot": inside, "background": outside}, "c": {"dot": 0, "background": barrier}}
levels = [
    rtpost.solve(rtpost.Problem(section, **materials, azimuthal=m), count=2, tol=tol)
    for m in (0, 1)
]
if section.comm.rank == 0:
    print("Energy levels in meV", *(f"m = {m}\n{one}" for m, one in enumerate(levels)), sep="\n\n")

# %%
rtpost.plot.modes(levels[0], path="output/quantum_dot_states.png")

# %% [markdown]
# A ball's levels come from matching Bessel functions of a degree n. The order m has those with
# n ≥ m.


# %%
def mismatch(energy, n):
    k, kappa = np.sqrt(energy / inside), np.sqrt((barrier - energy) / outside)
    within = inside * k * spherical_jn(n, k * radius, True) * spherical_kn(n, kappa * radius)
    beyond = outside * kappa * spherical_kn(n, kappa * radius, True) * spherical_jn(n, k * radius)
    return within - beyond


exact = [brentq(mismatch, 10, 100 + 70 * n, (n,), xtol=1e-13) for n in range(3)]
for m, result in enumerate(levels):
    assert result.converged
    np.testing.assert_allclose(result.eigenvalues, exact[m : m + 2], rtol=tol)
