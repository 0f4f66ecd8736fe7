"""The keywords of `solve` that choose the eigenvalues, and the window that they mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtpost._cells.nodes import spectrum_size
from rtpost._choices import QUANTITIES
from rtpost._driver.quantity import Quantity
from rtpost._driver.values import keyword, whole_number
from rtpost._driver.window import Between, ByPlace, Near, Window
from rtpost._errors import InputError
from rtpost._limits import MAX_COUNT
from rtpost._problem.formula import constant, real_constant
from rtpost._problem.statement import Statement

SELECTORS = ("first", "near", "between")


def checked_window(problem: Statement, given: dict[str, Any]) -> Window:
    """The window, or an `InputError` that names the keys at fault."""
    if len(chosen := [key for key in SELECTORS if given[key] is not None]) > 1:
        raise InputError(f"give at most one of first, near and between, not {' and '.join(chosen)}")
    quantity = _quantity(given["quantity"], given["wavelength"])
    count = whole_number(1 if given["count"] is None else given["count"], "count", 1, MAX_COUNT)
    first = whole_number(1 if given["first"] is None else given["first"], "first", 1, 10**12)
    if first + count - 1 > (size := spectrum_size(problem)):
        raise InputError(f"all the mass lies at the ends, so the eigenvalues number only {size}")
    if given["near"] is not None:
        target = _in_range(constant(given["near"], "near"), "near", quantity)
        if target.imag and problem.self_adjoint:
            raise InputError("near must be real, since this problem's eigenvalues are")
        return Near(quantity, target, count)
    if not problem.self_adjoint and (first > 1 or given["between"] is not None):
        raise Window.not_ordered()
    if problem.survey.sector >= np.pi / 2:
        raise InputError(
            "A and rho are so far from real that no eigenvalue need be the lowest; give near"
        )
    if given["between"] is None:
        return ByPlace(quantity, first - 1, count)
    if given["count"] is not None:
        raise InputError("between gives all the eigenvalues in it, so it takes no count")
    return Between(quantity, _interval(given["between"], quantity))


def _quantity(name: Any, wavelength: Any) -> Quantity:
    name = None if name is None else keyword(name, "quantity", (*QUANTITIES, "eigenvalue"))
    if name == "effective-index" and wavelength is None:
        raise InputError("quantity 'effective-index' needs a wavelength, in the mesh's units")
    if wavelength is None:
        return Quantity(None if name == "eigenvalue" else name)
    if name != "effective-index":
        raise InputError("wavelength is only for quantity 'effective-index'")
    if not (length := real_constant(wavelength, "wavelength")) > 0:
        raise InputError(f"wavelength must be positive, not {wavelength!r}")
    return Quantity(name, length)


def _interval(given: Any, quantity: Quantity) -> tuple[float, float]:
    ends = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(ends, str | bytes) or not isinstance(ends, Sequence) or len(ends) != 2:
        raise InputError(f"between must be two numbers, such as [100, 200], not {given!r:.60}")
    low, high = (_in_range(real_constant(end, "between"), "between", quantity).real for end in ends)
    if low > high:
        raise InputError(f"between = [{low:g}, {high:g}] is reversed; give the lower end first")
    return low, high


def _in_range(value: complex, name: str, quantity: Quantity) -> complex:
    if quantity.name and value.real < 0:
        raise InputError(f"{name} is in units of {quantity.name}, so it cannot be {value:g}")
    if not abs(quantity.eigenvalue(value)) < 1e300:
        raise InputError(f"{name} = {value:g} is too large for an eigenvalue")
    return value
