"""Interval arithmetic on cells, held against dense samples."""

import numpy as np
import pytest
import ufl
from measures import scalar_problem
from problems import random_formula

import rtpost
from rtpost import shapes
from rtpost._coefficients.formula import Formula
from rtpost._coefficients.ranges.arithmetic import Range
from rtpost._coefficients.ranges.operand import RangeOperand
from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh.domain import num_owned_cells
from rtpost._scalar.problem.comparison import comparison_problems, nonsmooth_cells


def samples(problem, name, count=300):
    dim = problem.domain.dim
    points = np.random.default_rng(0).dirichlet(np.full(dim + 1, 0.6), count)[:, 1:]
    points = points * (1 - 1e-6) + 1e-6 / (dim + 1)
    site = SamplePoints(problem.domain, points, np.arange(num_owned_cells(problem.domain)))
    return problem.coefficients[name].at(site)


@pytest.mark.parametrize(
    "domain",
    [lambda: shapes.square(4), shapes.disk, lambda: shapes.cube(2)],
    ids=["square", "disk", "cube"],
)
def test_ranges_of_random_formulas_hold_their_samples(domain):
    domain, random = domain(), np.random.default_rng(1)
    for _ in range(60):
        formula = random_formula(random, random.integers(1, 4), list("xyz")[: domain.dim])
        problem = scalar_problem(domain, c=formula)
        values, found = samples(problem, "c"), problem.summary.ranges["c"]
        rounding = 1e-11 * (1 + abs(values).max())
        assert np.all(found.low - rounding <= values), formula
        assert np.all(values <= found.high + rounding), formula


@pytest.mark.parametrize(
    "c", ["atan2(0*(y - 0.4), x - 0.6)", "atan2(x > y, y > 0.7)", "sin(1e17*(x + 1))"]
)
def test_ranges_hold_where_floating_point_decides_the_value(c):
    problem = scalar_problem(shapes.square(4), c=c)
    values, found = samples(problem, "c"), problem.summary.ranges["c"]
    assert np.all((found.low <= values) & (values <= found.high))


def test_ranges_shrink_to_the_true_ones():
    widths = []
    for n in (8, 16, 32):
        problem = scalar_problem(shapes.square(n), c="x*(1 - x) + sin(x - y)*y")
        values, found = samples(problem, "c"), problem.summary.ranges["c"]
        widths.append(np.max(found.high - found.low - np.ptp(values, axis=0)))
    assert widths[2] < widths[1] / 1.9 < widths[0] / 1.9**2


@pytest.mark.parametrize(
    "c", ["x^2 + y^2", "exp(x)*sin(3*y)", "sign(x - 0.5)", "abs(x - y)", "if(x < 0.25, y, 7)"]
)
def test_what_is_smooth_on_each_cell_needs_no_comparison_problems(c):
    problem = scalar_problem(shapes.square(8, diagonal="right"), c=c)
    assert not nonsmooth_cells(problem).any()
    assert not problem.summary.unfitted_jumps


@pytest.mark.parametrize(
    "c",
    [
        "exp(-1e8*((x - 0.41)^2 + (y - 0.3)^2))",
        "1e-9/(1e-9 + (x - 0.41)^2)",
        "tanh(1e5*(x - 0.41))",
        "sin(1e4*x)",
        "cos(x - 0.41)^1e8",
        "abs(x - 0.41) < 1e-9",
        "x > 0.5 + 1e-10",
    ],
)
def test_a_narrow_feature_makes_its_cells_rough(c):
    assert nonsmooth_cells(scalar_problem(shapes.square(8), c=c)).any()


@pytest.mark.parametrize(
    "step", ["(1 + {})^-12", "(1 + {})^-3", "(1 + {})^-0.5", "(1 + {})^40", "erf(3 + {})"]
)
def test_no_step_that_counts_as_smooth_is_steep(step):
    verdicts, t = set(), np.linspace(0, 1, 2000)
    for rate in np.geomspace(0.1, 30, 40):
        formula = Formula(step.format(f"{rate}*x"), None)
        smooth = not formula(
            [RangeOperand(Range.near_affine(np.array([[0.0], [1.0]])))]
        ).real.roughness[0]
        values = formula(t[None])
        assert not smooth or abs(np.gradient(values, t)).max() < 14 * np.ptp(values), rate
        verdicts.add(smooth)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    "square",
    ["(2e6*(1 - cos(1e-3*T)))", "(2e6*(cosh(1e-3*T) - 1))", "(1e6*(1 - (1 + T/1e3)*(1 - T/1e3)))"],
)
def test_gentle_steps_that_compound_into_a_peak_are_rough(square):
    formula, verdicts = "x", []
    for _ in range(7):
        formula = square.replace("T", formula)
        found = Formula(formula, None)([RangeOperand(Range.near_affine(np.array([[0.0], [1.0]])))])
        verdicts.append(bool(found.real.roughness[0]))
    assert not verdicts[0]
    assert all(verdicts[4:])  # x^32 and beyond


def test_the_comparison_problems_lie_on_both_sides_of_each_coefficient():
    A = [["2 + (x < 0.3)", "0.5*sign(y - 0.4)"], ["0.5*sign(y - 0.4)", "3 + x"]]
    problem = scalar_problem(shapes.square(4), A=A, c="y + 9*(x > y^2)", rho="2 + sign(x - 0.6)")
    low, high = comparison_problems(problem, 0)
    for name, (under, over) in {"c": (low, high), "rho": (high, low)}.items():
        values = samples(problem, name)
        # Not only at the same point: a sample must not overstate any value in a rough cell.
        roughness = problem.summary.ranges[name].oscillation > 0
        assert np.all((samples(under, name) <= values) & (values <= samples(over, name)))
        assert np.all(samples(over, name).mean(0)[roughness] > values.mean(0)[roughness])
    for first, second in [(low, problem), (problem, high)]:
        difference = samples(second, "A") - samples(first, "A")
        assert np.linalg.eigvalsh(difference.transpose(2, 3, 0, 1)).min() > -1e-14


def test_functions_of_the_ufl_coordinate_have_ranges_too():
    def well(x):
        return ufl.conditional(ufl.lt(abs(x[0] - 0.41), 1e-7), -1e9, 0)

    assert scalar_problem(shapes.square(), c=well).summary.floor == -1e9


def test_poles_are_found_and_removable_ones_are_not():
    summary = scalar_problem(shapes.square(3), c="-2/hypot(x - 0.3, y - 0.71)").summary
    np.testing.assert_allclose(summary.poles, [[0.3, 0.71]], atol=1e-13)
    at_vertex = scalar_problem(shapes.square(2), c="-2/hypot(x - 0.5, y - 0.5)").summary
    assert 2 <= at_vertex.ranges["c"].residues.max() < 5
    for c in ["(x - 0.3)/hypot(x - 0.3, y - 0.71)", "1/(x^2 - x + 0.26)"]:
        assert not scalar_problem(shapes.square(3), c=c).summary.singular


def test_a_negative_coefficient_that_no_sample_sees_is_refused():
    with pytest.raises(rtpost.InputError, match=r"A must be positive, but is not near \(0\.4"):
        scalar_problem(shapes.square(), A="1 - 2*(hypot(x - 0.41, y - 0.3) < 1e-4)")
