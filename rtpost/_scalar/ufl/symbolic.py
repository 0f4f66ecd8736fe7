"""Coefficients as UFL expressions. Formulas call only NumPy's functions, which map to UFL's."""

import operator
from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.entries import UflEntry
from rtpost._mesh.domain import Domain, layout_of, owned_cells
from rtpost._mesh.functions.cell_coefficients import from_cell_coefficients
from rtpost._scalar.problem.boundary import BoundaryConditions


def _real(function: Callable[..., Any]) -> Callable[..., Any]:
    # In the complex build, UFL orders only what it knows to be real.
    return lambda *operands: function(*map(ufl.real, operands))


def _truth(condition: Callable[..., Any]) -> Callable[..., Any]:
    return lambda left, right: ufl.conditional(condition(left, right), 1.0, 0.0)


def _bessel(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda order, x: function(order, ufl.real(x))


_SAME_NAMES = "sin cos tan sinh cosh tanh asin acos atan exp sqrt conj real imag"
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{getattr(np, name): getattr(ufl, name) for name in _SAME_NAMES.split()},
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.power: operator.pow,
    np.abs: abs,
    np.log: ufl.ln,
    np.log10: lambda x: ufl.ln(x) / np.log(10),
    np.hypot: lambda x, y: ufl.sqrt(x * x + y * y),
    np.asinh: lambda x: ufl.sign(ufl.real(x)) * ufl.ln(abs(x) + ufl.sqrt(x * x + 1)),
    np.acosh: lambda x: ufl.ln(x + ufl.sqrt(x + 1) * ufl.sqrt(x - 1)),
    np.atanh: lambda x: (ufl.ln(1 + x) - ufl.ln(1 - x)) / 2,
    np.sign: _real(ufl.sign),
    np.atan2: _real(ufl.atan2),
    np.minimum: _real(ufl.min_value),
    np.maximum: _real(ufl.max_value),
    np.less: _real(_truth(ufl.lt)),
    np.less_equal: _real(_truth(ufl.le)),
    np.greater: _real(_truth(ufl.gt)),
    np.greater_equal: _real(_truth(ufl.ge)),
    np.equal: _truth(ufl.eq),
    np.not_equal: _truth(ufl.ne),
    np.logical_and: operator.mul,
    np.logical_or: _real(ufl.max_value),
    np.logical_not: lambda truth: 1 - truth,
    np.where: lambda truth, value, otherwise: ufl.conditional(ufl.ne(truth, 0), value, otherwise),
}
# By name, since these functions as keys would load scipy.special.
_SPECIAL = {
    "erf": _real(ufl.erf),
    "jv": _bessel(ufl.bessel_J),
    "yv": _bessel(ufl.bessel_Y),
    "iv": _bessel(ufl.bessel_I),
    "kv": _bessel(ufl.bessel_K),
}


class _Symbol:
    """A scalar UFL expression that NumPy's functions accept."""

    def __init__(self, expression: Expr) -> None:
        self.expression = expression

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any) -> "_Symbol":
        symbolic = _SPECIAL.get(function.__name__) or _FUNCTIONS[function]
        return _Symbol(symbolic(*map(_unwrapped, operands)))

    def __array_function__(self, function: Any, types: Any, operands: Any, keywords: Any) -> Any:
        if function is np.iscomplexobj:  # a valid problem orders only what is real
            return False
        return self.__array_ufunc__(function, "__call__", *operands)


def _unwrapped(operand: Any) -> Expr:
    if isinstance(operand, _Symbol):
        return operand.expression
    number = np.asarray(operand).item()
    # A whole power is defined for a negative base, and has a degree that UFL can tell.
    whole = number.imag == 0 and abs(number) < 100 and number == int(number.real)
    return ufl.as_ufl(int(number.real) if whole else number)


class _Everywhere:
    """Stands in for a `Site`, with expressions in the place of values at points."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self.x = _symbols(ufl.SpatialCoordinate(domain.mesh))

    def field(self, key: str, shape: tuple[int, ...]) -> Any:
        polynomial = layout_of(self._domain).fields[key]
        return _symbols(_function(self._domain, polynomial.degree, shape, polynomial.values))


def as_expression(coefficient: Coefficient, domain: Domain) -> Expr:
    """The coefficient on `domain.mesh`. Collective."""
    site, regions = _Everywhere(domain), np.zeros((owned_cells(domain), 1, 1))
    pieces = []
    for index, (cells, entries) in enumerate(coefficient.pieces(domain)):
        regions[cells] = index
        piece = _tensor(entries, site, domain.mesh)
        pieces.append(
            piece if entries.shape == coefficient.shape else piece * ufl.Identity(domain.dim)
        )
    expression, *others = pieces
    if others:
        region = ufl.real(_function(domain, 0, (), regions))
        for index, piece in enumerate(others):
            expression = ufl.conditional(ufl.gt(region, index + 0.5), piece, expression)
    return expression


def as_alpha(boundary: BoundaryConditions, formula: Coefficient, domain: Domain) -> Expr:
    """One of the conditions' formulas for α, on `domain.mesh`. Collective."""
    values = _Symbol(as_expression(formula, domain))
    return _unwrapped(boundary.alpha_from_values(values, _Everywhere(domain)))


def _tensor(entries: np.ndarray, site: _Everywhere, mesh: dolfinx.mesh.Mesh) -> Expr:
    if not any(map(callable, entries.flat)):
        return dolfinx.fem.Constant(mesh, entries.astype(dolfinx.default_scalar_type))
    scalars = np.empty(entries.shape, object)
    for index, entry in np.ndenumerate(entries):
        if isinstance(entry, UflEntry) and extract_domains(entry.given) == (mesh.ufl_domain(),):
            scalars[index] = entry.given
        else:
            scalars[index] = _unwrapped(entry(site) if callable(entry) else entry)
    return ufl.as_tensor(scalars.tolist()) if entries.shape else scalars[()]


def _symbols(tensor: Expr) -> Any:
    symbols = np.empty(tensor.ufl_shape, object)
    for index in np.ndindex(symbols.shape):
        symbols[index] = _Symbol(tensor[index] if index else tensor)
    return symbols[()]


def _function(
    domain: Domain, degree: int, shape: tuple[int, ...], values: np.ndarray
) -> dolfinx.fem.Function:
    space = dolfinx.fem.functionspace(domain.mesh, ("DG", degree, shape or None))
    rows = values.reshape(len(values), values.shape[1] * values.shape[2])
    return from_cell_coefficients(space, [rows], values.dtype, "coefficient")[0]
