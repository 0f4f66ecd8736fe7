"""The batched engine computes what the UFL forms say. Each new feature adds a case here."""

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import references
import ufl
from builds import COMPLEX_BUILD
from checks import assert_holds
from launch import ROOT, computed

import rtpost
from rtpost import Problem, shapes
from rtpost._scalar import batched

SIDES = {"top": "neumann", "left": {"robin": 2}, "bottom": {"robin": -0.5}}
VARYING = {"A": [["2 + x^2", "x*y/2"], ["x*y/2", "1 + y^2"]], "c": "1 + x*y", "rho": "exp(x/2)"}
RT0, RT1, BDM1, P1, P2 = ("rt", 0), ("rt", 1), ("bdm", 1), ("lagrange", 1), ("lagrange", 2)


def two_materials():
    domain = ROOT / "meshes" / "cavity.msh"
    return Problem(domain, A={"air": 1, "foam": 30}, rho={"air": 1, "foam": 4}, c=-2)


def own_mesh():
    """A ghosted mesh, with coefficients in UFL."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1.3, 1]], [4, 3])
    rho = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    rho.interpolate(lambda x: 1 + x[0] * x[1])
    return Problem(mesh, A=lambda x: 2 + ufl.sin(x[0]), rho=rho)


def lattice(bloch, **more):
    cell = shapes.rectangle([1, 0.8], regions={"rod": {"rectangle": [0.2, 0.1, 0.5, 0.45]}})
    return Problem(cell, rho={"rod": 4, "default": 1}, boundary="periodic", bloch=bloch, **more)


def tank(**more):
    """A mass on one side and in one region, and Robin coefficients of both kinds."""
    sides = {"top": {"steklov": 2}, "right": {"robin": "y - 0.3"}, "bottom": {"robin": 2}}
    domain = shapes.square(regions={"heavy": {"rectangle": [0.2, 0.1, 0.5, 0.45]}})
    return Problem(domain, rho={"heavy": 4, "default": 0}, boundary=sides, **more)


# Cases of one kind share their compiled forms, which take most of the time.
CASES = {
    "constant": (lambda: Problem(shapes.l_shape(2), c=3), [RT0, RT1, BDM1, P1, P2]),
    "double": (lambda: Problem(shapes.square(4)), [RT1, P2]),
    "neumann": (lambda: Problem(shapes.l_shape(2), c=-4, boundary="neumann"), [RT1, P2]),
    "regions": (two_materials, [RT1, P2]),
    "varying": (lambda: Problem(shapes.square(3), **VARYING, boundary=SIDES), [RT1, P2]),
    "own mesh": (own_mesh, [RT0]),
    "jump": (
        lambda: Problem(shapes.square(4), c="if(x < 0.3, 20, 0)", A="1 + y", rho="1 + x"),
        [RT0],
    ),
    "well": (
        lambda: Problem(
            shapes.square(8), c="-2e4*exp(-400*((x - .4)^2 + (y - .3)^2))", A="1 + y", rho="1 + x"
        ),
        [RT0],
    ),
    "drift": (lambda: Problem(shapes.square(4), b=["3*y", "-20*x"], boundary=SIDES), [RT1]),
    "rotation": (
        lambda: Problem(shapes.square(4), b=["40*(0.5 - y)", "40*(x - 0.5)"], boundary=SIDES),
        [RT1],
    ),
    "curved": (lambda: Problem(shapes.disk(), rho="2 + x + y/3"), [RT1, P2]),
    "cube": (lambda: Problem(shapes.cube(2), A=np.diag([1, 2, 3.5]), boundary=SIDES), [RT0, P1]),
    "periodic": (lambda: lattice([np.pi, 0]), [RT1]),
    "steklov": (tank, [RT1]),
    "revolved": (lambda: tank(azimuthal=1), [RT1]),
    "disk": (
        lambda: Problem(shapes.interval(1, n=6), azimuthal=0, boundary={"robin": "1 + x"}),
        [RT1, P2],
    ),
}
if COMPLEX_BUILD:
    CASES = {name: (CASES[name][0], CASES[name][1][-2:]) for name in ("neumann", "varying")}
    sides = {"top": "neumann", "left": {"robin": 2 + 1j}}
    CASES["complex"] = (
        lambda: Problem(shapes.square(4), b=[1 + 2j, 1], c="x*3j", boundary=sides),
        [RT0],
    )
    CASES["magnetic"] = (lambda: lattice([1.1, 0.4], magnetic=["sin(2*pi*y/0.8)", 0.5]), [RT0])
    CASES["lossy"] = (
        lambda: Problem(
            shapes.square(3),
            A=[["1 - 0.2i*x", 0.1j], [0.1j, 2]],
            rho="1 + 0.3i*y",
            boundary={"right": {"periodic": "left"}},
            bloch=[1.1, 0],
        ),
        [RT0],
    )


# The vertex averages and the residual indicator are defined only for the papers' problems.
BEYOND_THE_PAPERS = {"periodic", "steklov", "revolved", "disk", "magnetic", "lossy"}


def step(problem, element, order, solver, ordinary):
    """All that one step computes, by name."""
    pairs = rtpost.eigenpairs(problem, count=3, element=element, order=order, solver=solver)
    improved = rtpost.postprocess(pairs)
    estimates = rtpost.estimate(improved)
    functions = {
        "p": pairs.eigenfunctions(),
        "psi": improved.psi(),
        "ritz": improved.eigenfunctions(),
        "flux": improved.fluxes(),
    }
    if ordinary:
        functions["average"] = rtpost.vertex_averages(pairs)
    found = {name: np.array([f.x.array for f in group]) for name, group in functions.items()}
    found |= {name: value for name, value in vars(estimates).items() if name[0] != "_"}
    if ordinary and element != "lagrange" and problem.domain.dim == 2:
        found["residual"] = rtpost.estimate(improved, estimator="residual").indicators
    values = {"raw": pairs.eigenvalues, "values": improved.eigenvalues, "own": improved.quotients}
    return found | values


def disagreements(case, element, order):
    problem, ordinary = CASES[case][0](), case not in BEYOND_THE_PAPERS
    fast, plain = (step(problem, element, order, solver, ordinary) for solver in ("hybrid", "ufl"))
    found = {}
    for name, one in fast.items():
        # Eigenvectors are accurate to 1e-9, which λ̂ₕ feels to first order on such coarse meshes.
        allowed = {"raw": 1e-11, "values": 1e-9, "own": 1e-9}.get(name, 1e-7)
        size, gap = (
            MPI.COMM_WORLD.allreduce(abs(x).max(initial=0), MPI.MAX)
            for x in (one, one - plain[name])
        )
        if not gap <= allowed * size:
            found[name] = gap / size
    return found


@pytest.mark.complex_build
@pytest.mark.parametrize(
    ("case", "element", "order"),
    [(name, *element) for name, (_, elements) in CASES.items() for element in elements],
)
def test_the_engines_agree(case, element, order):
    assert disagreements(case, element, order) == {}


@pytest.mark.complex_build
@pytest.mark.parametrize(("element", "order"), [RT1, P2])
def test_the_engines_agree_inside_the_spectrum(element, order):
    problem = CASES["varying"][0]()
    options = {"element": element, "order": order, "adapt": False, "bounds": False}
    fast, plain = (
        rtpost.solve(problem, near=300, count=3, solver=solver, **options).modes
        for solver in ("hybrid", "ufl")
    )
    assert [mode.index for mode in fast] == [mode.index for mode in plain]
    for key, allowed in {"raw": 1e-11, "eigenvalue": 1e-9}.items():
        one, other = ([getattr(mode, key) for mode in modes] for modes in (fast, plain))
        np.testing.assert_allclose(one, other, rtol=allowed)


@pytest.mark.long
@pytest.mark.parametrize(
    "cases",
    [
        ["regions", "rotation", "cube"],
        ["periodic", "steklov"],
        ["neumann", "varying", "own mesh", "well", "curved"],
    ],
)
def test_the_engines_agree_on_three_ranks(cases):
    found = computed(
        f"""
        from test_engines import CASES, disagreements
        answer = [disagreements(c, *e) for c in {cases} for e in CASES[c][1]]
        """,
        ranks=3,
    )
    assert len(found) == sum(len(CASES[case][1]) for case in cases)
    assert not any(found), found


def modules_that_run(task):
    """The names of the modules whose functions `task()` calls."""
    names = set()
    sys.setprofile(lambda frame, event, _: names.add(frame.f_globals.get("__name__")))
    try:
        task()
    finally:
        sys.setprofile(None)
    return names


def has_batched_code(modules):
    return any(str(name).startswith(batched.__name__) for name in modules)


@pytest.mark.parametrize(
    "case",
    [
        "varying",
        pytest.param("jump", marks=pytest.mark.long),
        pytest.param("well", marks=pytest.mark.long),
        pytest.param("rotation", marks=pytest.mark.long),
    ],
)
def test_the_plain_route_runs_nothing_of_the_batched_engine(case):
    problem, order = CASES[case][0](), CASES[case][1][0][1]
    options = {"count": 2, "order": order, "bounds": False, "max_unknowns": 3000, "tol": 1e-3}
    used = modules_that_run(lambda: rtpost.solve(problem, solver="ufl", **options))
    assert "rtpost._scalar.ufl.eigenproblem" in used
    assert not has_batched_code(used)
    assert has_batched_code(modules_that_run(lambda: rtpost.eigenpairs(problem)))


def test_bank_weiser_enhancement_runs_nothing_of_the_batched_engine():
    def enhance():
        problem = CASES["varying"][0]()
        rtpost.postprocess(rtpost.eigenpairs(problem, element="lagrange", order=2, solver="ufl"))

    assert not has_batched_code(modules_that_run(enhance))


@pytest.mark.complex_build
@pytest.mark.parametrize(("element", "order"), [RT1, pytest.param(*P2, marks=pytest.mark.long)])
def test_the_plain_route_adapts_and_is_enclosed(element, order):
    problem = Problem(shapes.l_shape())
    result = rtpost.solve(problem, count=3, tol=1e-5, element=element, order=order, solver="ufl")
    exact = [9.639723844021941, 15.197251926454343, 2 * np.pi**2]
    assert result.converged
    assert result.bounds == "guaranteed"
    assert result.domain.cells > 10 * problem.domain.cells
    assert_holds(result, exact)


@pytest.mark.parametrize(("element", "order", "count"), [(*RT0, 16), (*P2, 25)])
def test_the_plain_route_gives_a_whole_discrete_spectrum(element, order, count):
    options = {"count": count, "element": element, "order": order}
    fast, plain = (
        rtpost.eigenpairs(Problem(shapes.square(2)), solver=solver, **options).eigenvalues
        for solver in ("hybrid", "ufl")
    )
    np.testing.assert_allclose(plain, fast, rtol=1e-11)
    with pytest.raises(rtpost.InputError, match=f"only {count} eigenvalues"):
        rtpost.eigenpairs(Problem(shapes.square(2)), solver="ufl", **options | {"count": count + 1})


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_the_plain_route_does_not_depend_on_units(scale):
    problem = Problem(shapes.square(8, scale=scale), A=3e-20, rho=2e7)
    result = rtpost.solve(problem, count=4, order=1, adapt=False, solver="ufl")
    exact = references.box(4, scale, scale) * 3e-20 / 2e7
    assert_holds(result, exact)
    np.testing.assert_allclose(result.eigenvalues, exact, rtol=2e-5)
