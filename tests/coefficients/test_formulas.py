"""Formulas are parsed, and nothing else is done with them."""

import math
import random

import numpy as np
import pytest

from rtpost import InputError, Problem, solve
from rtpost._coefficients.formula import Formula, as_number

POINT = np.array([0.3, 0.7, 1.1])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -0.09),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1 - 2 - 3", -4),
        ("8/4/2", 1),
        ("1+2j", 1 + 2j),
        ("1.5E-1i", 0.15j),
        (" SIN(Pi/2) * E ", math.e),
        ("max(x, y) − min(y, z)", 0),
        ("atan2(y, x)", math.atan2(0.7, 0.3)),
        ("if(x < 0.5, 50, 0) + 2*(y >= 0.5)", 52),
        ("(x<1)+(y<1)", 2),
        ("-(x<1)", -1),
        ("(z<1)-(y<1)", -1),
        ("2^-(x<1)", 0.5),
        ("1 + 1 < 3", 1),
        ("x<-1", 0),
        ("ｉｆ（Ｘ＜＝１，２，３）", 2),
        ("12_500.5", 12500.5),
        ("0.2 < x < 0.4", 1),
        ("0.4 < x < 0.5", 0),
        ("2 > y >= x > 0.2", 1),
        ("(x ≤ 0.3) + 2*(x ≥ 0.3) + 4*(x ≠ 0.3) + 8*(x ⩽ y)", 11),
        ("(x < 0.3) + 2*(x > 0.3) + 4*(x == 0.3) + 8*(x != y)", 12),
        ("IF(x - y, 1j, 2)", 1j),
        ("if(x > 1, log(x - 1), if(y > 1, 1/0, 3))", 3),
        ("1/0 > x", 1),
        ("if(1, " * 99 + "x" + ", 0)" * 99, 0.3),
        ("+".join(["1"] * 4000), 4000),
    ],
    ids=lambda given: str(given)[:20],
)
def test_values(text, value):
    assert Formula(text)(POINT) == pytest.approx(value, abs=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5", "point, not a comma"),
        ("sin(0,5)", "point, not a comma"),
        ("max(x, 0,5)", "point, not a comma"),
        ("2x", "products with"),
        ("1 000", "expected an operator"),
        ("sine(x)", "Did you mean 'sin'"),
        ("(x", "ends where"),
        ("", "ends where"),
        ("x²", "unknown name"),
        ("2*i", "imaginary unit"),
        ("x = 1", "the comparisons are"),
        ("x => 1", "write >="),
        ("x <> 1", "write !="),
        ("if(x < 1 and y < 1, 1, 0)", "multiply comparisons"),
        ("x < 1 && y < 1", "multiply comparisons"),
        ("(x < 1) || (y < 1)", "write max"),
        ("not x < 1", "for 'not'"),
        ("x < 1 ? 2 : 3", "write a choice as"),
        ("2 if x < 1 else 3", "write a choice as"),
        ("if x < 1 then 2 else 3", "write a choice as"),
        ("where(x < 1, 2, 3)", "write a choice as"),
        ("if(x < 1, 2)", "write a choice as"),
        ("if(x < 0,5, 2, 3)", "point, not a comma"),
        ("0 < x > 1", "run one way"),
        ("x < 1 == y < 1", "run one way"),
        ("x != y != z", "run one way"),
        ("1j*x < 1", "comparison takes real numbers"),
        ("x == 1j", "comparison takes real numbers"),
        ("if(1j, 1, 2)", "condition of if takes real numbers"),
        ("max(x, 1j)", "takes real numbers"),
        ("x.real", "expected an operator"),
        ("open('a')", "unknown name"),
        ("(" * 200 + "x" + ")" * 200, "nested"),
        ("-" * 500 + "x", "nested"),
        ("x+" * 6000 + "x", "10,000 characters"),
    ],
    ids=lambda given: given[:20],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        Formula(text)


def test_huge_powers_overflow_at_once():
    assert Formula("9^9^9^9")(POINT) == np.inf


@pytest.mark.parametrize(
    "text",
    ["sqrt(x) < 2", "sqrt(x) != 2", "0 < 1 < 2*sqrt(x)", "if(sqrt(x), 1, 2)", "if(log(x)<1, 1, 2)"],
)
def test_an_undefined_condition_chooses_nothing(text):
    np.testing.assert_array_equal(Formula(text)(np.array([[-1.0, 1.0]])), [np.nan, 1])
    with pytest.raises(InputError, match="must be finite"):
        as_number(text.replace("x", "-1"), "it")


class Opaque:
    """A number that only NumPy's functions can use, as a range is."""

    def __init__(self, value):
        self.value = value

    def __array_ufunc__(self, function, _, *operands):
        return Opaque(function(*(getattr(one, "value", one) for one in operands)))

    def __array_function__(self, function, _, operands, __):
        result = self.__array_ufunc__(function, "", *operands)
        return {np.iscomplexobj: result.value, np.where: result}[function]


def test_formulas_need_only_numpys_functions():
    formula = Formula("if(0.2 < x <= y, -(z != 1), 1j) + if(1 < 2, x, 0) + if(y, 2, 3)")
    assert formula(np.array([*map(Opaque, POINT)])).value == pytest.approx(1.3)


def random_tree(generator, depth):
    """A formula with every bracket written, and its value."""
    if depth == 0:
        number = round(generator.uniform(0, 3), 3)
        return generator.choice([("x", 0.3), ("y", 0.7), (str(number), number)])
    (left, a), (right, b) = random_tree(generator, depth - 1), random_tree(generator, depth // 2)
    return generator.choice(
        [
            (f"({left} + {right})", a + b),
            (f"({left}-{right})", a - b),
            (f"({left}*-{right})", a * -b),
            (f"({left}/(2 + sin({right})))", a / (2 + math.sin(b))),
            (f"cos({left})^2", math.cos(a) ** 2),
            (f"if({left} < 0.12345, {right}, 2)", b if a < 0.12345 else 2),
        ]
    )


def test_random_formulas_have_their_values():
    generator = random.Random(1)
    for _ in range(300):
        text, value = random_tree(generator, generator.randrange(6))
        assert Formula(text)(POINT) == pytest.approx(value, rel=1e-12, abs=1e-12), text


def fuzz(seed, count):
    """How many of `count` random texts parse. Any error but `InputError` escapes."""
    generator, parsed = random.Random(seed), 0
    pieces = [
        *"<=xyz()+-*/^,.012e9j _[]'\\\0²٣İß\n",
        "**",
        "sin(",
        "max(",
        "if(",
        "sqrt(",
        "erf(",
        "pi",
        "1e999",
        "1j",
    ]
    for _ in range(count):
        try:
            Formula("".join(generator.choices(pieces, k=generator.randrange(9))))(POINT)
            parsed += 1
        except InputError:
            pass
    return parsed


def test_random_text_is_a_formula_or_a_clear_error():
    assert 100 < fuzz(0, 5000) < 2500


def test_reciprocal_hyperbolic_functions():
    x = np.array([[0.3, 1000, -1000]])
    e = np.exp(0.3)
    assert Formula("sech(x)")(x) == pytest.approx([2 / (e + 1 / e), 0, 0])
    assert Formula("csch(x)")(x) == pytest.approx([2 / (e - 1 / e), 0, 0])
    assert Formula("coth(x)")(x) == pytest.approx([(e + 1 / e) / (e - 1 / e), 1, -1])
    assert Formula("sech(x + 1j) + csch(x + 1j)")(x)[1:] == pytest.approx([0, 0])
    for name in ("sech", "csch", "coth"):
        assert Formula(f"a{name}({name}(x))")(x)[0] == pytest.approx(0.3)


def test_a_parameter_may_have_the_name_of_one_of_them():
    problem = Problem("square", c="sech*coth(1)", parameters={"sech": "tanh(1)"})
    assert solve(problem, tol=1e-4).eigenvalues == pytest.approx(2 * np.pi**2 + 1, 1e-4)
