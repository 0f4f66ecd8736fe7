"""The evaluation of scalar UFL expressions through NumPy's functions.

Unlike `dolfinx.fem.Expression`, this accepts ranges as well as points, and compiles nothing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.corealg.traversal import unique_post_traversal

from rtpost._runtime.errors import InputError

_OPERATORS: dict[type, Callable[..., Any]] = {
    classes.Variable: lambda value, label: value,
    classes.Label: lambda: None,
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Ln: np.log,
    classes.Erf: lambda x: scipy.special.erf(x),
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.BesselJ: lambda order, x: scipy.special.jv(order, x),
    classes.BesselY: lambda order, x: scipy.special.yv(order, x),
    classes.BesselI: lambda order, x: scipy.special.iv(order, x),
    classes.BesselK: lambda order, x: scipy.special.kv(order, x),
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.GT: np.greater,
    classes.LE: np.less_equal,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    **{
        getattr(classes, name): getattr(np, name.lower())
        for name in [
            "Sqrt",
            "Exp",
            "Sin",
            "Cos",
            "Tan",
            "Sinh",
            "Cosh",
            "Tanh",
            "Asin",
            "Acos",
            "Atan",
            "Atan2",
        ]
    },
}


class UflExpression:
    """A scalar UFL expression of the coordinate, constants and DOLFINx `functions`.

    `axes` counts the coordinates that it needs.
    """

    def __init__(self, scalar: ufl.core.expr.Expr) -> None:
        lowered = expand_indices(expand_derivatives(scalar))
        self.functions = extract_coefficients(lowered)
        nodes = list(unique_post_traversal(lowered))
        self.uses_coordinate = any(isinstance(n, classes.SpatialCoordinate) for n in nodes)
        indexed = (node.ufl_operands for node in nodes if isinstance(node, classes.Indexed))
        axes = [int(index[0]) for of, index in indexed if isinstance(of, classes.SpatialCoordinate)]
        self.axes = max(axes, default=-1) + 1
        position = {node: index for index, node in enumerate(nodes)}
        self._steps = [(_step(node), [position[o] for o in node.ufl_operands]) for node in nodes]

    def __call__(self, x: Any, function_values: Callable[[Any], np.ndarray]) -> Any:
        """The values at coordinates `x`; `function_values(f)` gives those of a function in it."""
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for step, operands in self._steps:
                if isinstance(step, classes.SpatialCoordinate):
                    results.append(x)
                elif isinstance(step, classes.Coefficient):
                    results.append(function_values(step))
                else:
                    results.append(step(*(results[index] for index in operands)))
        return results[-1]


def _step(node: Any) -> Any:
    """The function that evaluates a UFL `node` from its operands; or an input node itself."""
    if isinstance(node, classes.SpatialCoordinate | classes.Coefficient):
        return node
    if isinstance(node, classes.Indexed):
        return lambda tensor, index: tensor[index]
    if isinstance(node, classes.MultiIndex):
        return lambda: tuple(map(int, node))
    if isinstance(node, classes.ScalarValue | classes.Zero | classes.Constant):
        # A copy, so that the problem stays as it was stated if the user's constant changes.
        given = node.value if isinstance(node, classes.Constant) else complex(node)
        value = np.array(given, complex)
        return lambda: value if value.imag.any() else value.real
    if type(node) not in _OPERATORS:
        raise InputError(
            f"UFL's {type(node).__name__} is not supported here; "
            "interpolate the expression into a dolfinx.fem.Function"
        )
    return _OPERATORS[type(node)]
