"""NGSolve's side of the benchmarks. Each command prints one line of JSON.

    ngsolve_side.py fixed ORDER N THREADS   Kim's method on the criss-cross unit square
    ngsolve_side.py digits TOL              the L-shape's first eigenvalue by hp elements

`fixed` does rtpost's work: hybridised RT_k, P_{k+2} postprocess and both estimators, with static
condensation and NGSolve's own Cholesky. `digits` is given every advantage: it is told where the
corner is and what the answer is, only its successful run is timed, and it estimates nothing.
"""

import json
import resource
import sys
import time

import netgen.meshing
import ngsolve as ng
import numpy as np
import scipy.sparse.linalg
from known import L_SHAPE
from netgen.geom2d import SplineGeometry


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
    inverses, vectors = scipy.sparse.linalg.eigsh(operator, 1, ncv=10, tol=1e-9)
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


def graded_l_shape(size, levels):
    outline = SplineGeometry()
    corners = [outline.AppendPoint(0, 0, hpref=1)]
    corners += [outline.AppendPoint(*p) for p in [(1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]]
    for index, corner in enumerate(corners):
        outline.Append(["line", corner, corners[(index + 1) % 6]], bc="rim")
    mesh = ng.Mesh(outline.GenerateMesh(maxh=size))
    mesh.RefineHP(levels=levels, factor=0.25)
    return mesh


def hp_eigenvalue(degree):
    space = ng.H1(graded_l_shape(1, degree + 2), order=degree, dirichlet="rim")
    trial, test = space.TnT()
    system = Factored(space, ng.grad(trial) * ng.grad(test) * ng.dx, condense=False, symmetric=True)
    mass = ng.BilinearForm(trial * test * ng.dx, symmetric=True).Assemble().mat
    given, load, result = (mass.CreateColVector() for _ in range(3))

    def source_operator(values):
        given.FV().NumPy()[:] = values
        load.data = mass * given
        system.solve(load, result)
        return result.FV().NumPy().copy()

    operator = scipy.sparse.linalg.LinearOperator((space.ndof,) * 2, source_operator, dtype=float)
    return 1 / scipy.sparse.linalg.eigs(operator, 1, tol=1e-12)[0][0].real


def digits(tol):
    ng.SetNumThreads(1)
    for degree in range(2, 20):
        start = time.perf_counter()
        eigenvalue = hp_eigenvalue(degree)
        if abs(eigenvalue - L_SHAPE) <= float(tol) * L_SHAPE:
            return {"seconds": time.perf_counter() - start, "eigenvalue": eigenvalue}
    sys.exit("no degree reached the tolerance")


def report(record):
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps(record | {"megabytes": megabytes}))


if __name__ == "__main__":
    report({"fixed": fixed, "digits": digits}[sys.argv[1]](*sys.argv[2:]))
