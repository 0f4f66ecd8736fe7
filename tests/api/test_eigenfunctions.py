"""The functions that come back, checked by DOLFINx's own assembly; and the public steps."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import rtpost
from rtpost import shapes


def integral(integrand):
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(integrand * ufl.dx(degree=10)))


@pytest.mark.complex_build
@pytest.mark.parametrize(
    ("domain", "element"),
    [(shapes.square, "rt"), (shapes.cube, "bdm"), (shapes.disk, "rt"), (shapes.square, "lagrange")],
)
def test_modes_are_orthonormal_and_their_fluxes_match(domain, element):
    problem = rtpost.Problem(domain(), A=3, rho=lambda x: 2 + x[0])
    result = rtpost.solve(
        problem, count=3, element=element, order=2, adapt=False, refine=1, bounds=False
    )
    rho = 2 + ufl.SpatialCoordinate(result.domain.mesh)[0]
    functions = [mode.eigenfunction for mode in result.modes]
    gram = [[integral(rho * ufl.inner(p, q)) for p in functions] for q in functions]
    np.testing.assert_allclose(gram, np.eye(3), atol=1e-7)
    for mode in result.modes:
        slope = ufl.grad(mode.eigenfunction)
        assert integral(3 * ufl.inner(slope, slope)) == pytest.approx(mode.eigenvalue, rel=1e-7)
        gap = mode.flux - 3 * slope
        assert abs(integral(ufl.inner(gap, gap))) < 0.05 * mode.eigenvalue
        if element != "lagrange":
            assert abs(integral(ufl.inner(gap, gap))) ** 0.5 == pytest.approx(mode.eta_u, rel=0.03)


def test_signs_and_bases_do_not_depend_on_the_mesh():
    points = [[0.21, 0.33], [0.7, 0.12], [0.55, 0.9]]
    values = [
        [
            mode(points)
            for mode in rtpost.solve(rtpost.Problem(shapes.square(n)), count=6, adapt=False).modes
        ]
        for n in (4, 7)
    ]
    # The fifth and sixth are a double eigenvalue that the mesh splits, but in the same way.
    np.testing.assert_allclose(*values, atol=1e-3)
    assert np.all(values[0][0] > 0)


def test_marking_follows_its_definition():
    problem = rtpost.Problem(shapes.square(5))
    squares = np.random.default_rng(0).random(100) ** 8
    flags = rtpost.mark(problem, squares, marking="maximum", theta=0.5)
    assert np.array_equal(flags, squares**0.5 >= 0.5 * squares.max() ** 0.5)
    for theta in (0.01, 0.4, 0.9, 1):
        chosen = squares[rtpost.mark(problem, squares, theta=theta)]
        assert chosen.sum() - chosen.min() <= theta * squares.sum() <= chosen.sum() * (1 + 1e-15)
        assert len(chosen) == np.sum(squares >= chosen.min())


def test_steps_refuse_arrays_of_the_wrong_kind():
    problem = rtpost.Problem(shapes.square(2))
    with pytest.raises(rtpost.InputError, match="one entry for each cell"):
        rtpost.mark(problem, np.ones(3))
    with pytest.raises(rtpost.InputError, match="not negative"):
        rtpost.mark(problem, -np.ones(16))
    with pytest.raises(rtpost.InputError, match="boolean"):
        rtpost.refine(problem, [0, 1])


def test_refine_splits_the_marked_cells_of_a_users_mesh():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    middles = dolfinx.mesh.compute_midpoints(mesh, 2, np.arange(128, dtype=np.int32))
    finer = rtpost.refine(rtpost.Problem(mesh), middles[:, 0] < 0.125).domain.mesh
    assert np.sum(finer.geometry.x[:, 0] == 0) == 17
    assert np.sum(finer.geometry.x[:, 0] == 1) == 9


@pytest.mark.parametrize("scale", [1, 3, np.pi])
def test_uniform_refinement_halves_a_structured_mesh_at_any_scale(scale):
    def raw(n, refine):
        problem = rtpost.Problem(shapes.square(n, diagonal="right", scale=scale))
        return rtpost.solve(problem, order=0, refine=refine, adapt=False, bounds=False).modes[0].raw

    assert raw(2, 2) == pytest.approx(raw(8, 0), rel=1e-12)
