# %% [markdown]
# # A whispering gallery in open space
#
# Light runs round the rim of a disk of index 2, and leaks out slowly. Beyond the radius 1.5 the
# radius r is continued to 1.5 + s(r − 1.5), with a complex s, so that outgoing waves die out. That
# is an absorbing layer with complex A and ρ, so this needs the complex build.

# %%
import os

import numpy as np
import ufl
from scipy.optimize import newton
from scipy.special import h1vp, hankel1, jv, jvp

import rtpost

small = os.environ.get("RTPOST_DEMO_SMALL")
target, order, tol = (3.6, 5, 1e-3) if small else (6.54, 10, 1e-6)
start, s = 1.5, 1 + 2.5j


def ratio(x):
    """The continued radius over the true one."""
    return s + (1 - s) * start / ufl.sqrt(ufl.dot(x, x))


def layer(x):
    radial = ufl.outer(x, x) / ufl.dot(x, x)
    return ratio(x) / s * radial + s / ratio(x) * (ufl.Identity(2) - radial)


space = rtpost.shapes.disk(
    size=2.3, regions={"air": {"disk": [0, 0, start]}, "glass": {"disk": [0, 0, 1]}}
)
problem = rtpost.Problem(
    space,
    A={"background": layer, "default": 1},
    rho={"background": lambda x: s * ratio(x), "air": 1, "glass": 4},
)
result = rtpost.solve(problem, near=target, count=2, quantity="wavenumber", tol=tol)
k = result.modes[0].value
if space.comm.rank == 0:
    print(f"{result}\nQuality factor {-k.real / (2 * k.imag):.1f}")

# %%
rtpost.plot.mode(result, part="real", path="output/resonator.png")

# %% [markdown]
# The resonance is a root of an equation in Bessel's and Hankel's functions, and is double.


# %%
def mismatch(k):
    return 2 * jvp(order, 2 * k) * hankel1(order, k) - jv(order, 2 * k) * h1vp(order, k)


assert result.converged
np.testing.assert_allclose(result.eigenvalues, newton(mismatch, target - 0.01j) ** 2, rtol=tol)
