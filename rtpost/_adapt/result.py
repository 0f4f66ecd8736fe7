"""What a solve returns."""

from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from rtpost._adapt.table import as_html, as_text
from rtpost._mesh.domain import Domain
from rtpost._mesh.functions.evaluation import evaluate
from rtpost._mesh.functions.storage import DiskStore, Held, Holdings, ShelvedFunction

FORMAT = 1


class _Fetching:
    """A record whose attributes may hold stand-ins for a mesh or functions that are put away."""

    if not TYPE_CHECKING:  # or else any name would pass for an attribute

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            if isinstance(value, ShelvedFunction):  # in a result that has no `Holdings` yet
                value = vars(self)[name] = value.fetched()
            return value.fetched() if isinstance(value, Held) else value


@dataclass(frozen=True, eq=False, kw_only=True)
class Mode(_Fetching):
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
        flux: Its flux A∇p + b p, in H(div).
        value: The `quantity`, or None if none was asked for or λ has the wrong sign for it.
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
class Result(_Fetching):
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
        indicators: The squared error indicators, constant on each cell.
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
        domain = vars(self)["domain"]  # one rank alone may ask, so nothing is fetched
        return (domain.holdings if isinstance(domain, Held) else domain).cells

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
    """The result as users get it, which can give up its communicators. Collective."""
    modes, count = result.modes, len(result.modes)
    functions = [vars(mode)[name] for name in ("eigenfunction", "flux") for mode in modes]
    holdings = Holdings(result.domain, [*functions, result.indicators])
    held: list[Any] = [Held(holdings, place) for place in (*range(2 * count + 1), None)]
    modes = tuple(
        replace(mode, eigenfunction=held[place], flux=held[count + place])
        for place, mode in enumerate(modes)
    )
    return replace(result, modes=modes, indicators=held[-2], domain=held[-1])


def modes_by_index(result: Result) -> dict[int, Mode]:
    """The modes by their indices; or, where those are unknown, by their places in the result."""
    return {mode.index or place: mode for place, mode in enumerate(result.modes, 1)}


def _mode_record(mode: Mode, with_quantity: bool) -> dict[str, Any]:
    reading = {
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
        **(reading if with_quantity else {}),
    }


def _step_record(step: Step) -> dict[str, Any]:
    record = asdict(step)
    for name in ("eigenvalues", "raw", "raw_errors"):
        values = record[name]
        record[name] = [value.real for value in values]
        record[f"{name}_imag"] = [value.imag for value in values]
    return record


def named_functions(
    functions: list[dolfinx.fem.Function], letter: str, numbers: np.ndarray, shelf: DiskStore | None
) -> list[Any]:
    """The functions with their names, as a `Mode` takes them."""
    for function, number in zip(functions, numbers, strict=True):
        function.name = f"{letter}_{number}"
    if shelf is None:
        return functions
    return [ShelvedFunction(functions[0], one.name, shelf.put(one.x.array)) for one in functions]
