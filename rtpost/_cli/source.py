"""The problem and the options that the argument PROBLEM states, with the flags overriding it."""

import os
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

from rtpost._adapt.window import SELECTORS
from rtpost._cli.arguments import DOMAIN_FLAGS, flags_as_text
from rtpost._geometry.readers.formats import READERS, has_unsupported_suffix
from rtpost._io.problem_file import (
    SECTIONS,
    SOLVE_DEFAULTS,
    Tables,
    domain_from_tables,
    options_from_tables,
    problem_from_tables,
    read_tables,
)
from rtpost._mesh.domain import Domain
from rtpost._runtime.errors import InputError, blamed_on
from rtpost._scalar.adaptive.options import checked_options
from rtpost._scalar.problem.problem import Problem, scalar_problem_of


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
                self._tables = read_tables(path, comm)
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
            return domain_from_tables(self._tables, self._folder, self._comm)

    def problem(self) -> Problem:
        """The problem. Collective."""
        with self._blaming([*DOMAIN_FLAGS, "boundary"]):
            return problem_from_tables(self._tables, self._folder, self._comm)

    def options(self, problem: Problem) -> dict[str, Any]:
        """Every keyword of `solve`, checked before anything is written. Collective."""
        with self.blaming_options():
            options = SOLVE_DEFAULTS | options_from_tables(self._tables)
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
