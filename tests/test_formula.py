"""Formulas are parsed, and nothing else is done with them."""

import math
import random

import numpy as np
import pytest

from rtpost import InputError
from rtpost._problem.formula import Formula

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
        *"xyz()+-*/^,.012e9j _[]'\\\0²٣İß\n",
        "**",
        "sin(",
        "max(",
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
