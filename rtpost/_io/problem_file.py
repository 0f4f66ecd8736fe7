"""The TOML problem file: its sections and keys, and the problem and options that they state.

See docs/problem-files.md.
"""

import inspect
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from rtpost._adapt.values import checked_integer
from rtpost._api.solve import solve
from rtpost._coefficients.formula import checked_parameters, substitute_parameters
from rtpost._io.domain_table import DOMAIN_KEYS, described_domain
from rtpost._io.toml_text import read_toml
from rtpost._mesh.domain import Domain
from rtpost._runtime.errors import InputError, blamed_on, unknown_name
from rtpost._runtime.parallel import on_root, persistent_comm
from rtpost._runtime.progress import doing
from rtpost._scalar.problem.problem import Problem

type Tables = dict[str, dict[str, Any]]

_FORMAT = 1  # the newest that can be read
# The keys of [solve] are the keywords of `solve`, so a new keyword needs no entry here.
SOLVE_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(solve).parameters.items()
    if name not in ("problem", "progress", "on_step")
}
# The options whose values may be formulas in the file's parameters.
_NUMERIC_OPTIONS = [
    name
    for name in SOLVE_DEFAULTS
    if re.search(r"\b(int|float|complex)\b", str(inspect.get_annotations(solve)[name]))
]
# The keys of the remaining sections are the user's own names.
_SECTION_KEYS = {
    "domain": DOMAIN_KEYS,
    "coefficients": ("A", "b", "c", "rho", "magnetic"),
    "symmetry": ("bloch", "azimuthal"),
    "solve": tuple(SOLVE_DEFAULTS),
}
SECTIONS = (*_SECTION_KEYS, "regions", "boundary", "parameters")


@dataclass(frozen=True, kw_only=True)
class ProblemFile:
    """What a problem file states.

    Attributes:
        problem: The domain, the coefficients and the boundary conditions.
        options: The [solve] table, for `rtpost.solve(problem, **options)`, which checks its values.
            Formulas that may use the file's parameters are evaluated.
    """

    problem: Problem
    options: dict[str, Any]


def read_problem(path: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> ProblemFile:
    """The problem in a TOML problem file, and its options. Collective; only rank 0 reads."""
    with blamed_on(os.fspath(path)):
        tables = read_tables(Path(path), comm)
        problem = problem_from_tables(tables, Path(path).parent, comm)
        return ProblemFile(problem=problem, options=options_from_tables(tables))


def read_tables(path: Path, comm: MPI.Comm) -> Tables:
    """Every section of the file, with its keys checked and spelled as in the manual. Collective."""
    comm = persistent_comm(comm)
    return comm.bcast(on_root(comm, lambda: _checked_tables(read_toml(path))))


def problem_from_tables(tables: Tables, folder: Path, comm: MPI.Comm) -> Problem:
    """The problem of `tables`, whose paths are relative to `folder`. Collective."""
    domain = domain_from_tables(tables, folder, comm)
    with doing("examining the coefficients"):
        return Problem(
            domain,
            **tables["coefficients"],
            **tables["symmetry"],
            boundary=tables["boundary"] or None,
            parameters=tables["parameters"],
        )


def domain_from_tables(tables: Tables, folder: Path, comm: MPI.Comm) -> Domain:
    """The domain of `tables`, whose paths are relative to `folder`. Collective."""
    parameters = checked_parameters(tables["parameters"])
    with doing("reading and meshing the domain"):
        return described_domain(tables["domain"], tables["regions"], parameters, folder, comm)


def options_from_tables(tables: Tables) -> dict[str, Any]:
    """The keywords of `solve` that `tables` gives, with the parameters' values put in."""
    parameters = checked_parameters(tables["parameters"])
    return {
        key: substitute_parameters(value, key, parameters) if key in _NUMERIC_OPTIONS else value
        for key, value in tables["solve"].items()
    }


def _checked_tables(document: dict[str, Any]) -> Tables:
    """Every section of a parsed file, with its keys checked and spelled as in the manual."""
    # The format comes first, since a newer one may have keys that are unknown here.
    for given in (value for key, value in document.items() if _casefolded(key) == "format"):
        if (number := checked_integer(given, "format", 1, 10**6)) > _FORMAT:
            raise InputError(
                f"it has format {number}, and this rtpost reads format {_FORMAT}; upgrade rtpost"
            )
    document = _with_valid_keys(document, (*SECTIONS, "format"), "section")
    if isinstance(document.get("boundary"), str):
        document["boundary"] = {"default": document["boundary"]}
    tables = {name: document.get(name, {}) for name in SECTIONS}
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a section: write [{name}], and its keys below that")
        if name in _SECTION_KEYS:
            tables[name] = _with_valid_keys(table, _SECTION_KEYS[name], f"[{name}] key")
    tables["boundary"] = _with_default_key_normalised(tables["boundary"])
    tables["coefficients"] = {
        name: _with_default_key_normalised(value) if isinstance(value, dict) else value
        for name, value in tables["coefficients"].items()
    }
    return tables


def _casefolded(key: str) -> str:
    """A key without regard to case, to spaces around it, or to - in place of _."""
    return key.strip().casefold().replace("-", "_")


def _with_valid_keys(table: dict[str, Any], valid: Iterable[str], kind: str) -> dict[str, Any]:
    """`table` with its keys spelled as in `valid`. Any other is refused as an unknown `kind`."""
    spellings = {_casefolded(key): key for key in valid}
    for key in table:
        if _casefolded(key) in spellings:
            continue
        for section, keys in _SECTION_KEYS.items():
            if _casefolded(key) in map(_casefolded, keys) and not isinstance(table[key], dict):
                raise InputError(f"the key {key!r} belongs under [{section}]")
        raise unknown_name(kind, key, spellings.values())
    return _with_spellings(table, spellings)


def _with_default_key_normalised(table: dict[str, Any]) -> dict[str, Any]:
    """`table` with "default" in lower case. Other keys are names, which keep their case."""
    return _with_spellings(table, {"default": "default"})


def _with_spellings(table: dict[str, Any], spellings: dict[str, str]) -> dict[str, Any]:
    """`table` with its keys as `spellings` has them. Two keys that then coincide are refused."""
    given_as: dict[str, str] = {}
    for key in table:
        first = given_as.setdefault(spellings.get(_casefolded(key), key), key)
        if first != key:
            raise InputError(f"{first!r} and {key!r} are the same key; remove one of them")
    return {name: table[key] for name, key in given_as.items()}
