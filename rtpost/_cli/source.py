"""What the command line's PROBLEM states, once the flags have overridden it."""

import os
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

from rtpost._adapt.window import SELECTORS
from rtpost._cli.arguments import DOMAIN_FLAGS, as_typed
from rtpost._geometry.readers.formats import READERS, has_unsupported_suffix
from rtpost._io.problem_file import (
    SECTIONS,
    SOLVE_DEFAULTS,
    Tables,
    described_options,
    described_problem,
    domain_of,
    read_tables,
)
from rtpost._mesh.domain import Domain
from rtpost._runtime.errors import InputError, blamed_on
from rtpost._scalar.adaptive.options import checked_options
from rtpost._scalar.problem.problem import Problem, scalar_problem_of


class Source:
    """A problem file, a mesh file or a shape's name, with `flags` by the keys that they set."""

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
        self._tables["domain"] |= self._given(DOMAIN_FLAGS)
        if chosen := self._given(SELECTORS):  # the file's window gives way
            for key in (*SELECTORS, *["count"] * ("between" in chosen)):
                self._tables["solve"].pop(key, None)
        self._tables["solve"] |= self._given(SOLVE_DEFAULTS)
        if (condition := flags.get("boundary")) is not None:
            name, equals, value = condition.partition("=")
            self._tables["boundary"]["default"] = {name: value} if equals else name

    def domain(self) -> Domain:
        """The domain alone. Collective."""
        with self._blamed(DOMAIN_FLAGS):
            return domain_of(self._tables, self._folder, self._comm)

    def problem(self) -> Problem:
        """The problem. Collective."""
        with self._blamed([*DOMAIN_FLAGS, "boundary"]):
            return described_problem(self._tables, self._folder, self._comm)

    def options(self, problem: Problem) -> dict[str, Any]:
        """Every keyword of `solve`, checked before anything is written. Collective."""
        with self.solving():
            options = SOLVE_DEFAULTS | described_options(self._tables)
            checked_options(scalar_problem_of(problem), options)
        return options

    def solving(self) -> AbstractContextManager[None]:
        """A block whose input errors are due to the problem or its options."""
        return self._blamed(SOLVE_DEFAULTS)

    def _given(self, keys: Iterable[str]) -> dict[str, Any]:
        return {key: self._flags[key] for key in keys if self._flags.get(key) is not None}

    def _blamed(self, keys: Iterable[str]) -> AbstractContextManager[None]:
        if not self._is_problem_file:
            return nullcontext()
        flags = as_typed(self._given(keys))
        return blamed_on(f"{self._word} with {flags}" if flags else self._word)
