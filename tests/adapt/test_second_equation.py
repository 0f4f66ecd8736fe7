"""Clamped elasticity, which rtpost does not know, solved by the unchanged adaptive loop."""

from dataclasses import dataclass

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from launch import computed

from rtpost import shapes
from rtpost._adapt.equation import Equation, ErrorEstimate, PostprocessedModes
from rtpost._adapt.history import Clock
from rtpost._adapt.loop import AdaptiveRun
from rtpost._adapt.options import Options
from rtpost._linalg.linear_solver import LinearSolver, Symmetry
from rtpost._linalg.matrices import MatrixEigenproblem
from rtpost._linalg.petsc import matrix_times
from rtpost._linalg.ritz import rayleigh_ritz

DEGREE = 3


class Discretisation:
    """(σ(u), ε(v)) = λ(u, v) in continuous elements of one degree, with u = 0 on the boundary."""

    def __init__(self, domain, lame, degree):
        self.lame, self.V = lame, fem.functionspace(domain.mesh, ("P", degree, (2,)))
        self.size = 2 * self.V.dofmap.index_map.size_local
        domain.mesh.topology.create_connectivity(1, 2)
        sides = mesh.exterior_facet_indices(domain.mesh.topology)
        clamped = fem.dirichletbc(
            fem.Function(self.V), fem.locate_dofs_topological(self.V, 1, sides)
        )
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.K = assemble_matrix(fem.form(self.energy(u, v) * ufl.dx), [clamped], diag=1.0)
        self.M = assemble_matrix(fem.form(ufl.inner(u, v) * ufl.dx), [clamped], diag=0.0)
        self.K.assemble()
        self.M.assemble()

    def stress(self, u):
        return 2 * ufl.sym(ufl.grad(u)) + self.lame * ufl.div(u) * ufl.Identity(2)

    def energy(self, u, v):
        return ufl.inner(self.stress(u), ufl.sym(ufl.grad(v)))

    def function(self, vector):
        u = fem.Function(self.V)
        u.x.array[: self.size] = vector
        u.x.scatter_forward()
        return u

    def embedded(self, u):
        v = fem.Function(self.V)
        v.interpolate(u)
        return v.x.array[: self.size].real.copy()


@dataclass(frozen=True, eq=False, kw_only=True)
class ElasticModes(PostprocessedModes):
    space: Discretisation
    psi: np.ndarray  # the Ritz vectors
    changes: np.ndarray  # that the postprocess has made to them

    def fields(self, rows):
        displacements = [self.space.function(self.psi[row]) for row in rows]
        S = fem.functionspace(self.space.V.mesh, ("DG", DEGREE + 1, (2, 2)))
        stresses = [fem.Function(S) for _ in rows]
        for u, stress in zip(displacements, stresses, strict=True):
            stress.interpolate(fem.Expression(self.space.stress(u), S.element.interpolation_points))
        return {"eigenfunction": displacements, "flux": stresses}.items()


class Elasticity(Equation):
    """Kim's postprocess: an eigenpair of one degree, and a source solve two degrees higher."""

    def __init__(self, domain, options, lame):
        super().__init__(domain, options)
        self.settings, self.description = {"element": "P", "order": DEGREE}, {"lame": str(lame)}
        self.low, self.high = (Discretisation(domain, lame, k) for k in (DEGREE, DEGREE + 2))
        self.discrete = MatrixEigenproblem(domain.comm, self.low.K, self.low.M, dim=2, scale=10)

    def on(self, domain, *, nested=True):
        return Elasticity(domain, self.options, self.low.lame)

    def unknowns(self, domain):
        return DEGREE**2 * domain.cells

    def count_below(self, value):
        return self.discrete.count_below(value)

    def solve(self, task):
        return self.discrete.eigenpairs(task.computed)

    def postprocess(self, task, pairs):
        (raw, vectors), high, comm = pairs, self.high, self.domain.comm
        lifted = np.array([high.embedded(self.low.function(vector)) for vector in vectors])
        with LinearSolver(comm, high.K, Symmetry.DEFINITE, prefix="", real=True, dim=2) as solver:
            psi = raw[:, None] * solver.solve(matrix_times(high.M, lifted))
        grams = (comm.allreduce(psi @ matrix_times(A, psi).T) for A in (high.K, high.M))
        values, weights = rayleigh_ritz(comm, *grams)
        return ElasticModes(
            values=values,
            raw=raw,
            wanted=task.wanted_among(values, task.computed.start),
            skipped=task.computed.start,
            degree=DEGREE + 2,
            scale=values[0],
            space=high,
            psi=weights.T @ psi,
            changes=weights.T @ (psi - lifted),
        )

    def estimate(self, modes):
        change, comm = fem.Function(self.high.V), self.domain.comm
        cell = ufl.conj(ufl.TestFunction(fem.functionspace(self.domain.mesh, ("DG", 0))))
        energy, mass = self.high.energy(change, change), ufl.inner(change, change)
        forms, squares = fem.form([energy * cell * ufl.dx, mass * cell * ufl.dx]), []
        for vector in modes.changes:
            change.x.array[:] = self.high.function(vector).x.array
            squares.append([fem.assemble_vector(form).array.real.copy() for form in forms])
        energies, masses = np.swapaxes(squares, 0, 1)
        indicators, floors = energies + modes.values[:, None] * masses, 1e-13 * modes.values
        return ErrorEstimate(
            errors=comm.allreduce(indicators.sum(1)) + floors,
            indicators=indicators,
            degree=DEGREE,
            floors=floors,
            raw_errors=modes.values - modes.raw,
            eta_u=np.sqrt(comm.allreduce(energies.sum(1))),
            eta_p=np.sqrt(comm.allreduce(masses.sum(1))),
        )


def solve_elasticity(domain, lame=1, **keywords):
    run = AdaptiveRun(Elasticity(domain, Options.checked(keywords, dim=2), lame), Clock())
    return run.result(run.finish())


# From Gedicke's toolbox fem4m, with the shear modulus and the density 1.
L_SHAPE = np.array([13.591920213185, 17.2708242904, 26.5296796275])  # first Lamé constant 1
SQUARE = np.array([52.31315105098, 91.477822733, 91.477822733])  # first Lamé constant 100


def assert_meets(result, exact, tol):
    assert result.converged
    assert np.all(abs(result.eigenvalues - exact) <= result.errors)
    assert np.all(result.errors <= tol * exact)


@pytest.mark.complex_build
def test_the_loop_grades_the_mesh_for_a_corner_that_the_equation_does_not_declare():
    result = solve_elasticity(shapes.l_shape(), count=3, tol=3e-6)
    assert_meets(result, L_SHAPE, 3e-6)
    sizes = result.domain.mesh.h(2, np.arange(result.cells, dtype=np.int32))
    assert sizes.max() > 100 * sizes.min()
    assert result.modes[0]([[-0.5, 0.5]]).shape == (1, 2)
    assert "Tolerance 3e-06 met; no bounds" in str(result)
    assert "none are known for this equation" in result.notes[0]


def test_the_classical_loop_serves_it_too():
    result = solve_elasticity(shapes.l_shape(), tol=1e-3, marking="dorfler", theta=0.8)
    assert_meets(result, L_SHAPE[:1], 1e-3)


@pytest.mark.parametrize("window", [{"between": [60, 100]}, {"near": 90, "count": 2}])
def test_a_window_holds_both_copies_of_a_double_eigenvalue(window):
    result = solve_elasticity(shapes.square(4), lame=100, tol=1e-5, **window)
    assert [mode.index for mode in result.modes] == [2, 3]
    assert_meets(result, SQUARE[1:], 1e-5)


def test_it_runs_on_two_ranks():
    source = """
        from test_second_equation import shapes, solve_elasticity
        result = solve_elasticity(shapes.l_shape(), count=2, tol=1e-4)
        answer = [result.converged, result.eigenvalues]
    """
    converged, values = computed(source, ranks=2)
    assert converged
    assert values == pytest.approx(L_SHAPE[:2], rel=1e-4)
