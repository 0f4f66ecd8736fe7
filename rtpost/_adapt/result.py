"""What a solve returns: `Result`, with its `Mode`s, its `Step`s and any `Certificate`.

Their functions and domain may be handles that load on first use; see `_mesh/functions/storage.py`.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from rtpost._adapt.table import as_html, as_text
from rtpost._mesh.domain import Domain
from rtpost._mesh.functions.points import evaluate
from rtpost._mesh.functions.storage import (
    DiskStore,
    Handle,
    LoadsHandles,
    in_space_of,
    store_on_disk,
    store_with_domain,
    unloaded,
)

FORMAT = 1  # the version of `Result.as_dict` and of stored results
# The functions that a `Mode` holds, by attribute, with their symbols. Saved files use both names.
MODE_FIELDS = {"eigenfunction": "p", "flux": "u"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Mode(LoadsHandles):
    """One eigenvalue with its eigenfunction.

    Attributes:
        index: Its place in the spectrum, from 1; or None where that is unknown.
        eigenvalue: The postprocessed λ̂ₕ; a complex number if any of the result's is.
        raw: The discrete λₕ.
        lower: A lower bound on λ, or None.
        upper: An upper bound on λ, or None.
        error: upper − lower, or without bounds an estimate of |λ − λ̂ₕ| on the safe side.
        eta_u: The estimate of ‖u − uₕ‖.
        eta_p: The estimate of ‖p − pₕ‖.
        eigenfunction: The conforming eigenfunction, with (ρp, p) = 1.
        flux: The discrete flux in H(div), which approximates A∇p + b p.
        value: The eigenvalue as the `quantity`, such as a frequency. It is None if none was asked
            for, or if λ has the wrong sign for it.
        value_lower: A lower bound on the quantity, or None.
        value_upper: An upper bound on the quantity, or None.
    """

    index: int | None
    eigenvalue: float | complex
    raw: float | complex
    lower: float | None
    upper: float | None
    error: float
    eta_u: float
    eta_p: float
    eigenfunction: dolfinx.fem.Function = field(repr=False)
    flux: dolfinx.fem.Function = field(repr=False)
    value: float | complex | None = None
    value_lower: float | None = None
    value_upper: float | None = None

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """The eigenfunction at `points`, as `rtpost.evaluate` gives it. Collective."""
        return evaluate(self.eigenfunction, points)


@dataclass(frozen=True, kw_only=True)
class Step:
    """One solve of the adaptive loop.

    Attributes:
        cells: The number of cells.
        unknowns: The dimension of the method's space.
        eigenvalues: Each mode's λ̂ₕ.
        raw: Each mode's λₕ.
        raw_errors: Each mode's estimate of λ − λₕ.
        error: The largest of the modes' errors.
    """

    cells: int
    unknowns: int
    eigenvalues: tuple[float | complex, ...]
    raw: tuple[float | complex, ...]
    raw_errors: tuple[float | complex, ...]
    error: float


@dataclass(frozen=True, eq=False)
class Certificate:
    """The proof of a result's bounds, which `rtpost.save` stores beside it.

    Attributes:
        statement: What the checker has proved, as `rtpost verify` prints it.
        files: The names and contents of its files on rank 0. On other ranks it is empty.
    """

    statement: str
    files: dict[str, bytes] = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(LoadsHandles):
    """Eigenvalues with their errors and eigenfunctions. The numbers are the same on every rank.

    Attributes:
        modes: The modes, by increasing real part.
        converged: Whether every mode meets the tolerance, and no check suggests one is missing.
        bounds: "verified", "guaranteed", "numerical" or "none".
        unknowns: The dimension of the method's space on the mesh of the best solve.
        history: Every solve of the adaptive loop.
        seconds: "total", and the time of each phase.
        notes: What the user should know about the result.
        settings: The options in force: count, tol, element, order and so on.
        problem: The coefficients and conditions, in words.
        domain: The mesh of the best solve, which is nearly always the last.
        indicators: Each cell's share of the errors, summed over the modes.
        complete: Whether it is proved that no eigenvalue of the window is missing.
        certificate: The proof of "verified" bounds, or else None.
    """

    modes: tuple[Mode, ...]
    converged: bool
    bounds: str
    unknowns: int
    history: tuple[Step, ...]
    seconds: dict[str, float]
    notes: tuple[str, ...]
    settings: dict[str, Any]
    problem: dict[str, str]
    domain: Domain
    indicators: dolfinx.fem.Function
    complete: bool = False
    certificate: Certificate | None = None

    @property
    def cells(self) -> int:
        """The number of cells of `domain`."""
        domain = unloaded(self, "domain")  # one rank alone may ask, and loading can be collective
        return (domain.storage if isinstance(domain, Handle) else domain).cells

    @property
    def eigenvalues(self) -> np.ndarray:
        """Each mode's λ̂ₕ."""
        return np.array([mode.eigenvalue for mode in self.modes])

    @property
    def errors(self) -> np.ndarray:
        """Each mode's error."""
        return np.array([mode.error for mode in self.modes])

    @property
    def lower(self) -> np.ndarray | None:
        """The lower bounds, or None if there are none."""
        return None if self.bounds == "none" else np.array([mode.lower for mode in self.modes])

    @property
    def upper(self) -> np.ndarray | None:
        """The upper bounds, or None if there are none."""
        return None if self.bounds == "none" else np.array([mode.upper for mode in self.modes])

    def as_dict(self) -> dict[str, Any]:
        """The numbers, as `--json` prints them."""
        return {
            "format": FORMAT,
            "converged": self.converged,
            "bounds": self.bounds,
            "complete": self.complete,
            "modes": [_mode_record(mode, "quantity" in self.settings) for mode in self.modes],
            "cells": self.cells,
            "unknowns": self.unknowns,
            "history": [_step_record(step) for step in self.history],
            "seconds": dict(self.seconds),
            "notes": list(self.notes),
            "settings": dict(self.settings),
            "problem": dict(self.problem),
        }

    def __str__(self) -> str:
        return as_text(self.as_dict())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return as_html(self.as_dict())


def make_releasable(result: Result) -> Result:
    """The result as users get it, which can give up its MPI communicators. Collective."""
    functions = [unloaded(mode, name) for name in MODE_FIELDS for mode in result.modes]
    handles: list[Any] = store_with_domain([*functions, result.indicators], result.domain)
    modes = tuple(
        replace(mode, eigenfunction=handles[place], flux=handles[len(result.modes) + place])
        for place, mode in enumerate(result.modes)
    )
    return replace(result, modes=modes, indicators=handles[-2], domain=handles[-1])


def named_functions(
    functions: list[dolfinx.fem.Function], letter: str, numbers: np.ndarray, store: DiskStore | None
) -> list[Any]:
    """The `functions`, named `letter`_number, for a `Mode`; on disk if a `store` is given."""
    for function, number in zip(functions, numbers, strict=True):
        function.name = f"{letter}_{number}"
    return functions if store is None else store_on_disk(functions, store)


def in_spaces_of(previous: Result, result: Result) -> Result:
    """`result` in the function spaces of `previous`, if both have the same mesh and element.

    Every space takes MPI communicators, of which there are few.
    """
    kinds = {
        (one.settings["element"], one.settings["order"], one.modes[0].flux.dtype)
        for one in (result, previous)
    }
    if result.domain is not previous.domain or len(kinds) > 1:
        return result

    def shared(record: Mode | Result, template: Mode | Result, *names: str) -> dict[str, Any]:
        functions = {name: getattr(record, name) for name in names}
        return {
            name: in_space_of(getattr(template, name), function.name, function.x.array)
            for name, function in functions.items()
        }

    first = previous.modes[0]
    modes = tuple(replace(one, **shared(one, first, *MODE_FIELDS)) for one in result.modes)
    return replace(result, modes=modes, **shared(result, previous, "indicators"))


def modes_by_index(result: Result) -> dict[int, Mode]:
    """The modes by their indices; or, where those are unknown, by their places in the result."""
    return {mode.index or place: mode for place, mode in enumerate(result.modes, 1)}


def _mode_record(mode: Mode, with_quantity: bool) -> dict[str, Any]:
    """A mode's numbers for `Result.as_dict`, with real and imaginary parts apart."""
    quantity = {
        "value": None if mode.value is None else mode.value.real,
        "value_imag": None if mode.value is None else mode.value.imag,
        "value_lower": mode.value_lower,
        "value_upper": mode.value_upper,
    }
    return {
        "index": mode.index,
        "eigenvalue": mode.eigenvalue.real,
        "imag": mode.eigenvalue.imag,
        "raw": mode.raw.real,
        "raw_imag": mode.raw.imag,
        **{name: getattr(mode, name) for name in ("lower", "upper", "error", "eta_u", "eta_p")},
        **(quantity if with_quantity else {}),
    }


def _step_record(step: Step) -> dict[str, Any]:
    """A step's numbers for `Result.as_dict`, with real and imaginary parts apart."""
    record = asdict(step)
    for name in ("eigenvalues", "raw", "raw_errors"):
        values = record[name]
        record[name] = [value.real for value in values]
        record[f"{name}_imag"] = [value.imag for value in values]
    return record
