"""The record of discrete eigenpairs."""

from dataclasses import dataclass, field

import numpy as np

from rtpost._cells.balance import Balance
from rtpost._elements.element import Element
from rtpost._elements.fields import Eigenfields
from rtpost._engine.interface import Engine
from rtpost._engine.pencil import Pencil
from rtpost._problem.statement import Statement
from rtpost._spectrum.canonical import by_real_part, canonical_rotation
from rtpost._spectrum.search import Solved


@dataclass(frozen=True, eq=False)
class Pairs:
    """The discrete eigenpairs (λₕ, pₕ, uₕ), by increasing real part, with (ρpₕ, pₕ) = 1."""

    engine: Engine  # that found them, and that later steps use
    problem: Statement
    element: Element
    eigenvalues: np.ndarray
    fields: Eigenfields
    adjoint: Eigenfields | None  # of the transposed problem, biorthonormal
    unknowns: int
    notes: tuple[str, ...]
    moved_shift: float | None  # if the safe one was too far from the spectrum
    floor: float  # below every Re λₕ, by no more than the spectrum's own size
    weights: np.ndarray  # by cell, of the norm in which they converged
    skipped: int = 0  # how many discrete eigenvalues lie below the first
    marks: dict[float, int] = field(default_factory=dict)  # and below some other values
    near: complex | None = None  # if they are those nearest to this, at unknown places
    exhaustive: bool = True  # whether no eigenvalue with a smaller real part can have been missed


def as_pairs(
    engine: Engine, pencil: Pencil, element: Element, found: Solved, safe: float, weighting: Balance
) -> Pairs:
    """What was `found` of `pencil`, in canonical form. The shift `safe` is left of the spectrum."""
    problem, values = pencil.problem, found.values
    if (energies := pencil.energies(found.left, found.right)) is not None:
        values = energies.real if problem.self_adjoint else energies
    fields = pencil.fields(found.right)
    pencil.destroy()
    order = by_real_part(values)
    values, sorter = values[order], np.eye(len(values))[:, order]
    rotation = sorter @ canonical_rotation(engine, problem, values, fields.p, sorter)
    lowest = float(values[0].real)
    floor = lowest - abs(lowest) - problem.survey.scale
    return Pairs(
        engine,
        problem,
        element,
        without_rounded_imaginary(problem, values),
        fields.combined(rotation),
        found.adjoint and found.adjoint.combined(rotation.conj()),
        element.unknowns(problem.domain),
        found.notes,
        None,
        max(floor, -safe) if -safe < lowest else floor,
        weighting.weights[:, 0],
        exhaustive=found.exhaustive,
    )


def without_rounded_imaginary(problem: Statement, values: np.ndarray) -> np.ndarray:
    """`values` without the imaginary parts that rounding gives to real eigenvalues."""
    if problem.dtype is float and np.iscomplexobj(values):
        values = np.where(abs(values.imag) <= 1e-12 * abs(values).max(), values.real, values)
        return values if values.imag.any() else values.real
    return values
