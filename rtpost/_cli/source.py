"""The problem and the options of a run: from the argument PROBLEM, the flags, and `--resume`.

Flags override a problem file. A resumed run checks that the saved result belongs to its problem,
and goes on from the saved mesh; see docs/command-line.md#interrupting-and-resuming.
"""

import os
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from rtpost._adapt.result import Result
from rtpost._adapt.values import checked_boolean
from rtpost._adapt.window import SELECTORS
from rtpost._cli.arguments import DOMAIN_FLAGS, flags_as_text
from rtpost._coefficients.formula import normalise_formula
from rtpost._geometry.readers.formats import READERS, has_unsupported_suffix
from rtpost._io import problem_file
from rtpost._io.problem_file import SECTIONS, SOLVE_DEFAULTS, Tables
from rtpost._mesh.curved.fitting import with_true_geometry
from rtpost._mesh.domain import Domain, is_curved, layout_of
from rtpost._mesh.layout import CAD_ENTITIES
from rtpost._mesh.same_domain import nearly_same_domain, same_domain
from rtpost._runtime.errors import InputError, blamed_on
from rtpost._scalar.adaptive.options import checked_options
from rtpost._scalar.element import order_range
from rtpost._scalar.problem.jumps import fit_mesh_to_jumps
from rtpost._scalar.problem.problem import Problem, scalar_problem_of, with_scalar_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_ADVICE = "Give the problem that it came from, or start again with --overwrite"


class ProblemSource:
    """A problem file, a mesh file or a shape's name, held as the tables of a problem file.

    `word` is the argument PROBLEM, and `flags` has the flags' values by the keys that they set.
    """

    def __init__(self, word: str, flags: dict[str, Any], comm: MPI.Comm) -> None:
        self._word, self._flags, self._comm = word, flags, comm
        path = Path(word)
        self._is_problem_file = path.suffix.lower() == ".toml"
        self._folder = path.parent if self._is_problem_file else Path()
        self._tables: Tables = {section: {} for section in SECTIONS}
        if self._is_problem_file:
            with blamed_on(word):
                self._tables = problem_file.read_tables(path, comm)
        elif path.suffix.lower() in READERS or has_unsupported_suffix(path):
            self._tables["domain"] = {"file": path}
        elif not path.suffix and os.sep not in word:
            self._tables["domain"] = {"shape": word}
        else:
            raise InputError(f"{word}: its type is unknown; use one of .toml, {', '.join(READERS)}")
        self._tables["domain"] |= self._given_flags(DOMAIN_FLAGS)
        if chosen := self._given_flags(SELECTORS):  # a window in the flags replaces the file's
            for key in (*SELECTORS, *["count"] * ("between" in chosen)):
                self._tables["solve"].pop(key, None)
        self._tables["solve"] |= self._given_flags(SOLVE_DEFAULTS)
        if (condition := flags.get("boundary")) is not None:
            name, equals, value = condition.partition("=")
            self._tables["boundary"]["default"] = {name: value} if equals else name

    def domain(self) -> Domain:
        """The domain alone. Collective."""
        with self._blaming(DOMAIN_FLAGS):
            return problem_file.domain_from_tables(self._tables, self._folder, self._comm)

    def problem(self) -> Problem:
        """The problem. Collective."""
        with self._blaming([*DOMAIN_FLAGS, "boundary"]):
            return problem_file.problem_from_tables(self._tables, self._folder, self._comm)

    def options(self, problem: Problem) -> dict[str, Any]:
        """Every keyword of `solve`, checked before anything is written. Collective."""
        with self.blaming_options():
            options = SOLVE_DEFAULTS | problem_file.options_from_tables(self._tables)
            checked_options(scalar_problem_of(problem), options)
        return options

    def blaming_options(self) -> AbstractContextManager[None]:
        """A block whose input errors name the problem file and the flags of `solve`."""
        return self._blaming(SOLVE_DEFAULTS)

    def _given_flags(self, keys: Iterable[str]) -> dict[str, Any]:
        return {key: self._flags[key] for key in keys if self._flags.get(key) is not None}

    def _blaming(self, keys: Iterable[str]) -> AbstractContextManager[None]:
        """A block whose input errors name the problem file, and any flags given for `keys`."""
        if not self._is_problem_file:
            return nullcontext()
        flags = flags_as_text(self._given_flags(keys))
        return blamed_on(f"{self._word} with {flags}" if flags else self._word)


def resume_from(
    problem: Problem, options: dict[str, Any], saved: Result, folder: Path
) -> tuple[Problem, dict[str, Any]]:
    """The problem on the saved mesh, and the options with which to go on. Collective."""
    scalar = scalar_problem_of(problem)
    before, now = (one.get("parameters", "") for one in (saved.problem, scalar.description))
    if normalise_formula(before) != normalise_formula(now):
        raise InputError(
            f"the result in {folder} has other parameters: {_parameters_not_in(before, now)} "
            f"there, and {_parameters_not_in(now, before)} here. {_ADVICE}"
        )
    for name in sorted({*scalar.description, *saved.problem} - {"parameters"}):
        old, new = (one.get(name, "none") for one in (saved.problem, scalar.description))
        if old != new:
            raise InputError(f"the result in {folder} has {name} = {old}, not {new}. {_ADVICE}")
    if (continued := _on_saved_mesh(scalar, options, saved.domain, folder)) is None:
        return problem, options
    scalar, options = replace(continued, adapted=True), options | {"refine": 0}
    element = checked_options(scalar, options).element
    if options["order"] is None and element.family == saved.settings["element"]:
        # On a mesh that is already large, the order would be lowered, and accuracy lost.
        highest = order_range(element.family, element.dim)[-1]
        options["order"] = min(max(element.order, saved.settings["order"]), highest)
    return with_scalar_problem(problem, scalar), options


def _on_saved_mesh(
    problem: ScalarProblem, options: dict[str, Any], saved: Domain, folder: Path
) -> ScalarProblem | None:
    """The problem on the `saved` mesh, or None if a new first mesh would serve better.

    A new mesh can follow the true geometry or the coefficients' jumps where the saved one cannot.
    Raises an `InputError` if the saved mesh belongs to another domain.
    """
    fitted = fit_mesh_to_jumps(problem)
    if fitted is not problem and same_domain(fitted.domain, saved):
        problem = fitted
    model = layout_of(problem.domain).model
    lacks_cad_entities = model is not None and CAD_ENTITIES not in layout_of(saved).fields
    if not (nearly_same_domain if lacks_cad_entities else same_domain)(problem.domain, saved):
        other = "domain, or to another first mesh of it" if is_curved(saved) else "domain"
        raise InputError(f"the mesh saved in {folder} belongs to another {other}. {_ADVICE}")
    # A proof starts from the user's own vertices, which a saved mesh no longer tells apart.
    if lacks_cad_entities or checked_boolean(options["certify"], "certify"):
        return None
    if fitted is not problem and checked_options(fitted, options).allow_new_mesh(fitted):
        return None
    return problem.on(with_true_geometry(saved, model) if model else saved)


def _parameters_not_in(parameters: str, others: str) -> str:
    """The entries of the comma-separated `parameters` that `others` lacks, or "nothing"."""
    shared = set(normalise_formula(others).split(", "))
    extra = [one for one in parameters.split(", ") if normalise_formula(one) not in shared]
    return ", ".join(extra) or "nothing"
