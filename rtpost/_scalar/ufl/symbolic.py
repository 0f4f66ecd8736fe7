"""Coefficients as UFL expressions.

A formula calls only NumPy's functions. So it is translated by evaluating it on `_Symbol`s, which
answer each NumPy function with its counterpart in UFL.
"""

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
from rtpost._coefficients.sites import RegionNumbers
from rtpost._mesh.domain import Domain, layout_of, num_owned_cells
from rtpost._mesh.functions.cell_coefficients import from_cell_coefficients
from rtpost._scalar.problem.boundary import BoundaryConditions


def _of_real_parts(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of the operands' real parts. In the complex build, UFL orders nothing else."""
    return lambda *operands: function(*map(ufl.real, operands))


def _as_indicator(condition: Callable[..., Any]) -> Callable[..., Any]:
    """A UFL comparison as a function with the values 1 and 0."""
    return lambda left, right: ufl.conditional(condition(left, right), 1.0, 0.0)


def _bessel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A Bessel function of UFL, applied to the real part of its argument."""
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
    np.sign: _of_real_parts(ufl.sign),
    np.atan2: _of_real_parts(ufl.atan2),
    np.minimum: _of_real_parts(ufl.min_value),
    np.maximum: _of_real_parts(ufl.max_value),
    np.less: _of_real_parts(_as_indicator(ufl.lt)),
    np.less_equal: _of_real_parts(_as_indicator(ufl.le)),
    np.greater: _of_real_parts(_as_indicator(ufl.gt)),
    np.greater_equal: _of_real_parts(_as_indicator(ufl.ge)),
    np.equal: _as_indicator(ufl.eq),
    np.not_equal: _as_indicator(ufl.ne),
    np.logical_and: operator.mul,
    np.logical_or: _of_real_parts(ufl.max_value),
    np.logical_not: lambda truth: 1 - truth,
    np.where: lambda truth, value, otherwise: ufl.conditional(ufl.ne(truth, 0), value, otherwise),
}
# These are looked up by name, since the functions themselves would load scipy.special.
_SPECIAL = {
    "erf": _of_real_parts(ufl.erf),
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
        return _Symbol(symbolic(*map(_to_ufl, operands)))

    def __array_function__(self, function: Any, types: Any, operands: Any, keywords: Any) -> Any:
        if function is np.iscomplexobj:  # a valid problem orders only what is real
            return False
        return self.__array_ufunc__(function, "__call__", *operands)


def _to_ufl(operand: Any) -> Expr:
    """The UFL expression of a `_Symbol` or of a number."""
    if isinstance(operand, _Symbol):
        return operand.expression
    number = np.asarray(operand).item()
    # A whole power is defined for a negative base, and has a degree that UFL can tell.
    whole = number.imag == 0 and abs(number) < 100 and number == int(number.real)
    return ufl.as_ufl(int(number.real) if whole else number)


class _SymbolicPoints:
    """Stands in for `SamplePoints`, with expressions in the place of values at points."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self.x = _symbols(ufl.SpatialCoordinate(domain.mesh))

    def field(self, key: str, shape: tuple[int, ...]) -> Any:
        """The cellwise polynomial that the domain holds under `key`, as symbols of this `shape`."""
        polynomial = layout_of(self._domain).fields[key]
        return _symbols(_broken_function(self._domain, polynomial.degree, shape, polynomial.values))


def as_expression(coefficient: Coefficient, domain: Domain) -> Expr:
    """The coefficient as a UFL expression on `domain.mesh`, in all its regions. Collective."""
    site, regions = _SymbolicPoints(domain), np.zeros((num_owned_cells(domain), 1, 1))
    pieces = []
    for index, (cells, entries) in enumerate(coefficient.pieces(domain)):
        regions[cells] = index
        piece = _tensor(entries, site, domain)
        is_isotropic = entries.shape != coefficient.shape  # a scalar where others give a matrix
        pieces.append(piece * ufl.Identity(domain.dim) if is_isotropic else piece)
    expression, *others = pieces
    if others:
        region = ufl.real(_broken_function(domain, 0, (), regions))
        for index, piece in enumerate(others):
            expression = ufl.conditional(ufl.gt(region, index + 0.5), piece, expression)
    return expression


def robin_expression(boundary: BoundaryConditions, formula: Coefficient, domain: Domain) -> Expr:
    """One of the boundary's formulas for α as a UFL expression on `domain.mesh`. Collective."""
    values = _Symbol(as_expression(formula, domain))
    return _to_ufl(boundary.alpha_from_values(values, _SymbolicPoints(domain)))


def _tensor(entries: np.ndarray, site: _SymbolicPoints, domain: Domain) -> Expr:
    """The UFL scalar or tensor of one piece's `entries`; a `Constant` if all are numbers."""
    mesh = domain.mesh
    if not any(callable(one) or isinstance(one, RegionNumbers) for one in entries.flat):
        return dolfinx.fem.Constant(mesh, entries.astype(dolfinx.default_scalar_type))
    scalars = np.empty(entries.shape, object)
    for index, entry in np.ndenumerate(entries):
        if isinstance(entry, UflEntry) and extract_domains(entry.given) == (mesh.ufl_domain(),):
            scalars[index] = entry.given
        elif isinstance(entry, RegionNumbers):
            values = entry.on(domain, slice(None)).astype(dolfinx.default_scalar_type)
            scalars[index] = _broken_function(domain, 0, (), values[:, None, None])
        else:
            scalars[index] = _to_ufl(entry(site) if callable(entry) else entry)
    return ufl.as_tensor(scalars.tolist()) if entries.shape else scalars[()]


def _symbols(tensor: Expr) -> Any:
    """An array with a `_Symbol` for each entry of `tensor`, or one `_Symbol` for a scalar."""
    symbols = np.empty(tensor.ufl_shape, object)
    for index in np.ndindex(symbols.shape):
        symbols[index] = _Symbol(tensor[index] if index else tensor)
    return symbols[()]


def _broken_function(
    domain: Domain, degree: int, shape: tuple[int, ...], values: np.ndarray
) -> dolfinx.fem.Function:
    """The DG function with the coefficients `values` (cells, nodes, components)."""
    space = dolfinx.fem.functionspace(domain.mesh, ("DG", degree, shape or None))
    rows = values.reshape(len(values), values.shape[1] * values.shape[2])
    return from_cell_coefficients(space, [rows], values.dtype, "coefficient")[0]
