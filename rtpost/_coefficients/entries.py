"""The entries of a coefficient, read from numbers, formulas, UFL or DOLFINx functions.

An *entry* is one scalar component. It is a number, or a function that takes a site (see `sites`).
The numbers of several regions are later merged into one entry (see `regions`). Start at
`EntryReader`.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import basix
import dolfinx
import numpy as np
import scipy
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.corealg.traversal import unique_post_traversal

from rtpost._coefficients.formula import Formula, Parameters, as_number
from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh.domain import Domain, is_curved
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._mesh.reference_cell import CellPolynomial
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any

_PIOLA_DEGREE = 9  # for RT and the like, which are no polynomials on curved cells

type _Entry = float | complex | Callable[[SamplePoints], Any]

# The NumPy function that evaluates each kind of UFL node.
_SAME_NAMES = "Sqrt Exp Sin Cos Tan Sinh Cosh Tanh Asin Acos Atan Atan2 Abs Conj Real Imag"
_OPERATORS: dict[type, Callable[..., Any]] = {
    classes.Variable: lambda value, label: value,
    classes.Label: lambda: None,
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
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
    **{getattr(classes, name): getattr(np, name.lower()) for name in _SAME_NAMES.split()},
}


class EntryReader:
    """The reader of the values that are given for one coefficient.

    `fields` and `cellwise_constant` are as in `Coefficient`, for all that has been read so far.
    """

    def __init__(self, name: str, domain: Domain, parameters: Parameters | None) -> None:
        self._name, self._domain, self._parameters = name, domain, parameters
        self.fields: dict[str, CellPolynomial] = {}
        self.cellwise_constant = True
        self._keys: dict[Any, str] = {}

    def entries(self, given: Any) -> np.ndarray:
        """The entries of `given`, as an object array of its shape."""
        if callable(given) and not isinstance(given, ufl.core.expr.Expr):
            given = _call_with_coordinate(given, self._domain)
        if isinstance(given, ufl.core.expr.Expr) and given.ufl_shape:
            height, *widths = given.ufl_shape
            given = [given[(row, ...) if widths else row] for row in range(height)]
        if isinstance(given, np.ndarray):
            given = given.tolist()
        if not isinstance(given, list | tuple):
            entry = np.empty((), object)
            entry[()] = self._entry(given)
            return entry
        rows = [self.entries(row) for row in given[:4]]
        if len({row.shape for row in rows}) != 1 or len(given) > 3:
            raise InputError("its rows must have the same length, which is the dimension")
        return np.stack(rows)

    def _entry(self, given: Any) -> _Entry:
        if isinstance(given, ufl.core.expr.Expr):
            return self._from_ufl(given)
        if isinstance(given, str) and (formula := Formula(given, self._parameters)).axes:
            if formula.axes > self._domain.dim:
                self._refuse_axis(f"{given!r} uses {'xyz'[formula.axes - 1]}")
            self.cellwise_constant = False
            return lambda site: formula(site.x)
        return as_number(given, "its value", self._parameters)

    def _from_ufl(self, given: ufl.core.expr.Expr) -> _Entry:
        entry = UflEntry(given, self._keys)
        for function in entry.functions:
            if function not in self._keys:
                self._keys[function] = key = f"{self._name}:{len(self._keys)}"
                self.fields[key] = _cell_polynomial(function, self._domain)
                self.cellwise_constant &= self.fields[key].degree == 0
        if entry.axes > self._domain.dim:
            self._refuse_axis(f"it uses x[{entry.axes - 1}]")
        self.cellwise_constant &= not entry.uses_coordinate
        return entry

    def _refuse_axis(self, use: str) -> NoReturn:
        dimension = "one" if self._domain.dim == 1 else "two"
        raise InputError(f"{use}, but the domain is {dimension}-dimensional")


class UflEntry:
    """An entry `given` as a UFL scalar of the coordinate, constants and DOLFINx `functions`.

    Unlike `dolfinx.fem.Expression`, it accepts ranges as well as points, and compiles nothing.
    `axes` counts the coordinates that it needs. `keys` will name its functions' copies in a domain.
    """

    def __init__(self, given: ufl.core.expr.Expr, keys: dict[Any, str]) -> None:
        self.given, self._keys = given, keys
        lowered = expand_indices(expand_derivatives(given))
        self.functions = extract_coefficients(lowered)
        nodes = list(unique_post_traversal(lowered))
        self.uses_coordinate = any(isinstance(n, classes.SpatialCoordinate) for n in nodes)
        indexed = (node.ufl_operands for node in nodes if isinstance(node, classes.Indexed))
        axes = [int(index[0]) for of, index in indexed if isinstance(of, classes.SpatialCoordinate)]
        self.axes = max(axes, default=-1) + 1
        position = {node: index for index, node in enumerate(nodes)}
        self._steps = [(_step(node), [position[o] for o in node.ufl_operands]) for node in nodes]

    def __call__(self, site: Any) -> Any:
        x = site.x if self.uses_coordinate else None
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for step, operands in self._steps:
                if isinstance(step, classes.SpatialCoordinate):
                    results.append(x)
                elif isinstance(step, classes.Coefficient):
                    results.append(site.field(self._keys[step], step.ufl_shape))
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


def _call_with_coordinate(function: Callable[[Any], Any], domain: Domain) -> Any:
    try:
        return function(ufl.SpatialCoordinate(domain.mesh))
    except Exception as error:
        raise InputError(
            f"its function raised {type(error).__name__}: {error}. "
            "It receives the UFL coordinate x, so use ufl.sin and the like, not NumPy's"
        ) from error


def _cell_polynomial(function: Any, domain: Domain) -> CellPolynomial:
    """A DOLFINx function as a polynomial on each cell, which can follow the mesh's refinement."""
    is_function = isinstance(function, dolfinx.fem.Function)
    if not is_function or function.function_space.mesh is not domain.mesh:
        raise InputError("a Function must live on the problem's own mesh")
    element = function.ufl_element()
    unsupported = element.is_quadrature or element.is_mixed or element.is_symmetric
    if unsupported or element.polyset_type != basix.PolysetType.standard:
        raise InputError("a Function must not be in a quadrature, mixed, symmetric or macro space")
    degree, shape = element.embedded_superdegree, function.ufl_shape
    if is_curved(domain) and element.map_type != basix.MapType.identity:
        degree = max(degree, _PIOLA_DEGREE)
    space = dolfinx.fem.functionspace(domain.mesh, ("DG", degree, shape or None))
    discontinuous = dolfinx.fem.Function(space, dtype=function.dtype)
    discontinuous.interpolate(function)
    values = to_cell_coefficients(discontinuous)
    if not global_any(domain.comm, values.imag):
        values = values.real
    nodes = space.dofmap.list.shape[1]
    return CellPolynomial(degree, values.reshape(len(values), nodes, space.dofmap.bs))
