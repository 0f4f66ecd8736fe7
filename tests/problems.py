"""Problems and solves that the tests of several sub-packages share."""

import references as known
from patching import short_slices

import rtpost
from rtpost import shapes

# The built-in shapes, by the names that problem files use.
SHAPES = {
    name.replace("_", "-"): getattr(shapes, name)
    for name in shapes.__all__
    if name not in ("polygon", "read")
}

_BIG_SQUARE = [[-1, -1], [1, -1], [1, 1], [-1, 1]]
# By name: what makes the problem, its lowest eigenvalues, and the error of their last digit.
REFERENCE_CASES = {
    "l-shape": (lambda: rtpost.Problem(shapes.l_shape()), known.L_SHAPE, known.L_SHAPE_DIGIT),
    "neumann": (
        lambda: rtpost.Problem(shapes.l_shape(), boundary="neumann"),
        known.L_SHAPE_NEUMANN,
        known.L_SHAPE_NEUMANN_DIGIT,
    ),
    "slit": (lambda: rtpost.Problem(shapes.slit()), known.SLIT, known.SLIT_DIGIT),
    "drum-1": (lambda: rtpost.Problem(shapes.drum_1()), known.DRUMS, known.DRUMS_DIGIT),
    "drum-2": (lambda: rtpost.Problem(shapes.drum_2()), known.DRUMS, known.DRUMS_DIGIT),
    "variable": (
        lambda: rtpost.Problem(shapes.polygon(_BIG_SQUARE), **known.VARIABLE),
        known.VARIABLE_SQUARE,
        1e-11,
    ),
    "robin": (
        lambda: rtpost.Problem(shapes.square(), boundary={"robin": 2}),
        known.box(5, 1, 1, alpha=2),
        1e-14,
    ),
}

_UNARY = [
    *["sin({})", "cos(5*{})", "exp({})", "exp(-30*({})^2)", "tanh(20*{})", "atan(9*{})", "abs({})"],
    *["sign({})", "erf({})", "({})^2", "({})^3", "sqrt(abs({}))", "log(1.1 + sin({}))", "-{}"],
    *["sech(9*{})", "csch(1.5 + sin({}))", "coth(1.5 + sin({}))"],
    *["1/(1.05 + cos({}))", "asinh({})", "cosh(sin({}))", "tan(sin({}))", "asin(sin({}))"],
    *["((({})/1e-3)^8 < 1)", "min(9, ({})^-6)", "max(0, 1 - (50*({}))^20)"],
]
_BINARY = [
    *["({} + {})", "({} - {})", "({} * {})", "min({}, {})", "max({}, {})", "hypot({}, {})"],
    *["({} < {})", "({} >= {})", "atan2({}, {})", "if({} > 0.3, {}, 2)", "(2 + sin({}))^sin({})"],
]


def random_formula(random, depth, axes):
    """A formula in the coordinates `axes`, with operations nested `depth` deep."""
    if not depth:
        return f"({random.uniform(-2, 2):.3f}*{random.choice(axes)} + {random.uniform(-1, 1):.3f})"
    if random.random() < 0.5:
        return random.choice(_UNARY).format(random_formula(random, depth - 1, axes))
    return random.choice(_BINARY).format(*(random_formula(random, depth - 1, axes) for _ in "ab"))


def solve_file(path, **overrides):
    """The result of a problem file, with some of its options replaced."""
    file = rtpost.read_problem(path)
    return rtpost.solve(file.problem, **file.options | overrides)


def in_short_slices(count, **options):
    """The lowest modes of a rectangle on a fixed mesh, computed 25 at a time."""
    with short_slices():
        problem = rtpost.Problem(shapes.rectangle((1.3, 1), n=6))
        return rtpost.solve(problem, count=count, adapt=False, **{"order": 5} | options)
