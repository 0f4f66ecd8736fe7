"""NGSolve's side of four jobs: `ngsolve_jobs.py drum|room|stadium|fichera TOL` prints JSON.

Each uses conforming elements on a mesh tuned to it. The degree rises until the known answer is
met, and only that last run is timed, with its meshing. It gives no estimate, bound or index.
Where not all eigenvalues are known, an untimed run of higher degree gives them as `reference`.
"""

import sys
import time

import ngsolve as ng
import numpy as np
import scipy.sparse.linalg
from known import FICHERA, ROOM, STADIUM, room_spectrum
from netgen.occ import Box, MoveTo, OCCGeometry
from ngsolve_side import graded_l_shape, report


def nearest(mesh, degree, count, shift, dirichlet=".*"):
    """The `count` eigenvalues nearest to `shift`, in order."""
    space = ng.H1(mesh, order=degree, dirichlet=dirichlet)
    trial, test = space.TnT()
    energy = (ng.grad(trial) * ng.grad(test) - shift * trial * test) * ng.dx
    shifted = ng.BilinearForm(energy, symmetric=True).Assemble().mat
    mass = ng.BilinearForm(trial * test * ng.dx, symmetric=True).Assemble().mat
    product = shifted.Inverse(space.FreeDofs(), inverse="sparsecholesky") @ mass
    given, result = mass.CreateColVector(), mass.CreateColVector()

    def source_operator(values):
        given.FV().NumPy()[:] = values
        result.data = product * given
        return result.FV().NumPy().copy()

    operator = scipy.sparse.linalg.LinearOperator((space.ndof,) * 2, source_operator, dtype=float)
    inverses = scipy.sparse.linalg.eigs(operator, count, tol=1e-9, return_eigenvectors=False)
    return np.sort(shift + 1 / inverses.real)


def least_degree(eigenvalues, error, tol):
    """The first degree at which the `error` of the `eigenvalues` is within `tol`, and its time."""
    for degree in range(3, 13):
        start = time.perf_counter()
        values = eigenvalues(degree)
        seconds = time.perf_counter() - start
        if error(values) <= tol:
            return {"seconds": seconds, "degree": degree, "error": error(values)}
    sys.exit("no degree reached the tolerance")


def drum(tol):
    def eigenvalues(degree):
        return nearest(graded_l_shape(0.3, degree), degree, 100, 0)

    reference = eigenvalues(13)
    record = least_degree(eigenvalues, lambda values: abs(values / reference - 1).max(), tol)
    return record | {"reference": reference.tolist()}


def room(tol):
    def eigenvalues(degree):
        mesh = ng.Mesh(OCCGeometry(Box((0, 0, 0), ROOM)).GenerateMesh(maxh=1.5))
        return nearest(mesh, degree, 90, -1, dirichlet="")

    exact = room_spectrum(90)
    return least_degree(eigenvalues, lambda values: abs(values[1:] / exact[1:] - 1).max(), tol)


def stadium(tol):
    def eigenvalues(degree):
        face = MoveTo(0, 0).Line(2).Rotate(90).Arc(1, 90).Line(1).Close().Face()
        mesh = ng.Mesh(OCCGeometry(face, dim=2).GenerateMesh(maxh=0.12))
        mesh.Curve(degree)
        return nearest(mesh, degree, 25, 3774)

    def error(values):
        return max(abs(values / exact - 1).min() for exact in STADIUM.values())

    record, finer = least_degree(eigenvalues, error, tol), eigenvalues(13)
    first = abs(finer - STADIUM[500]).argmin()
    return record | {"reference": finer[first : first + 21].tolist()}


def fichera(tol):
    def eigenvalues(degree):
        shape = Box((-1, -1, -1), (1, 1, 1)) - Box((0, 0, 0), (1, 1, 1))
        # Layers at the re-entrant edges and at their ends.
        for edge in shape.edges:
            edge.hpref = int(sum(abs(x) < 1e-9 for x in edge.center) == 2)
        for vertex in shape.vertices:
            vertex.hpref = int(sum(abs(x) < 1e-9 for x in vertex.p) >= 2)
        mesh = ng.Mesh(OCCGeometry(shape).GenerateMesh(maxh=1.0))
        mesh.RefineHP(degree, 0.2)
        return nearest(mesh, degree, 1, 0)

    return least_degree(eigenvalues, lambda values: abs(values[0] / FICHERA - 1), tol)


if __name__ == "__main__":
    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    job = {job.__name__: job for job in (drum, room, stadium, fichera)}[sys.argv[1]]
    report(job(float(sys.argv[2])))
