"""Kim's method in NGSolve: `ngsolve_side.py ORDER N THREADS` prints one line of JSON.

It does rtpost's work on the criss-cross unit square: hybridised RT_k, P_{k+2} postprocess and both
estimators, with static condensation and NGSolve's own Cholesky.
"""

import json
import resource
import sys
import time

import netgen.meshing
import ngsolve as ng
import numpy as np
import scipy.sparse.linalg


class Factored:
    """A bilinear form, assembled with its cell interiors condensed out if it has any."""

    def __init__(self, space, integrals, *, condense, symmetric=False):
        self.form = ng.BilinearForm(space, condense=condense, symmetric=symmetric)
        self.form += integrals
        self.form.Assemble()
        self.inverse = self.form.mat.Inverse(space.FreeDofs(condense), inverse="sparsecholesky")

    def solve(self, load, result):
        """`load` is overwritten."""
        form = self.form
        if not form.condense:
            result.data = self.inverse * load
            return
        load.data += form.harmonic_extension_trans * load
        result.data = self.inverse * load
        result.data += form.harmonic_extension * result
        result.data += form.inner_solve * load


def crossed_square(n):
    ticks, middles = np.linspace(0, 1, n + 1), (np.arange(n) + 0.5) / n
    grids = [np.stack(np.meshgrid(t, t, [0], indexing="ij"), -1) for t in (ticks, middles)]
    node = np.arange((n + 1) ** 2, dtype=np.int32).reshape(n + 1, n + 1)
    hub = node.size + np.arange(n * n, dtype=np.int32).reshape(n, n)
    ring = [node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:], node[:-1, :-1]]
    triangles = np.stack([np.stack([ring[i], ring[i + 1], hub], -1) for i in range(4)], 2)
    rim = np.concatenate([node[:-1, 0], node[-1, :-1], node[:0:-1, -1], node[0, :0:-1]])
    mesh = netgen.meshing.Mesh(dim=2)
    mesh.AddPoints(np.concatenate([grid.reshape(-1, 3) for grid in grids]))
    mesh.AddElements(2, mesh.AddRegion("inside", dim=2), triangles.reshape(-1, 3))
    mesh.AddElements(1, mesh.AddRegion("rim", dim=1), np.stack([rim, np.roll(rim, -1)], 1))
    return ng.Mesh(mesh)


def mixed_solve(mesh, order):
    scalars = ng.L2(mesh, order=order, lowest_order_wb=False)
    fluxes = ng.Discontinuous(ng.HDiv(mesh, order=order, RT=True))
    space = fluxes * scalars * ng.FacetFESpace(mesh, order=order, dirichlet="rim")
    (u, p, p_hat), (v, q, q_hat) = space.TnT()
    normal = ng.specialcf.normal(2)
    inside = -(u * v + p * ng.div(v) + q * ng.div(u)) * ng.dx
    around = (p_hat * v + q_hat * u) * normal * ng.dx(element_boundary=True)
    system = Factored(space, inside + around, condense=True)

    state, unit = ng.GridFunction(space), ng.GridFunction(scalars)
    unit.vec[:] = 1
    # The mass matrix is diagonal, so scaling by its roots makes the operator symmetric.
    roots = np.sqrt((scalars.Mass(1) * unit.vec).Evaluate().FV().NumPy())
    load, rows = state.vec.CreateVector(), slice(fluxes.ndof, fluxes.ndof + scalars.ndof)

    def source_operator(values):
        load[:] = 0
        load.FV().NumPy()[rows] = roots * values
        system.solve(load, state.vec)
        return roots * state.vec.FV().NumPy()[rows]

    operator = scipy.sparse.linalg.LinearOperator((len(roots),) * 2, source_operator, dtype=float)
    # From a random start, the error that the iteration leaves would show in η_u at high order.
    inverses, vectors = scipy.sparse.linalg.eigsh(operator, 1, v0=roots, ncv=10, tol=1e-9)
    source_operator(vectors[:, 0] / inverses[0])
    return 1 / inverses[0], state


def fixed(order, n, threads):
    order = int(order)
    ng.SetNumThreads(int(threads))
    mesh = crossed_square(int(n))
    start = time.perf_counter()
    with ng.TaskManager():
        raw, state = mixed_solve(mesh, order)
        u, p, _ = state.components
        space = ng.H1(mesh, order=order + 2, dirichlet="rim")
        trial, test = space.TnT()
        psi = ng.GridFunction(space)
        energy = ng.grad(trial) * ng.grad(test) * ng.dx
        load = ng.LinearForm(raw * p * test * ng.dx).Assemble().vec
        Factored(space, energy, condense=order > 0, symmetric=True).solve(load, psi.vec)
        fields = (ng.grad(psi), psi, u - ng.grad(psi), p - psi)
        squares = ng.Integrate(ng.CF(tuple(f * f for f in fields)), mesh, order=2 * order + 4)
    return {
        "seconds": time.perf_counter() - start,
        "raw": raw,
        "eigenvalue": squares[0] / squares[1],
        "eta_u": squares[2] ** 0.5,
    }


def report(record):
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps(record | {"megabytes": megabytes}))


if __name__ == "__main__":
    report(fixed(*sys.argv[1:]))
