"""The TOML problem file: its sections and keys, and the domain, problem and options they state.

See docs/problem-files.md.
"""

import inspect
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from rtpost._adapt.values import checked_integer, checked_keyword
from rtpost._api.solve import solve
from rtpost._coefficients.formula import (
    Parameters,
    as_real_number,
    checked_parameters,
    substitute_parameters,
)
from rtpost._geometry.readers.formats import read
from rtpost._geometry.shapes.builtin import SHAPES, with_size_keyword
from rtpost._geometry.shapes.polygons import polygon
from rtpost._io.toml_text import read_toml
from rtpost._mesh.domain import Domain
from rtpost._runtime.errors import InputError, blamed_on, unknown_name
from rtpost._runtime.limits import DIAGONALS, MAX_CELLS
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
_KINDS = ("shape", "polygon", "file")  # [domain] has exactly one of these keys
# For each optional key of [domain]: from its value to the keyword of the function that meshes.
_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "n": lambda value: checked_integer(value, "n", 1, MAX_CELLS),
    "diagonal": lambda value: checked_keyword(value, "diagonal", DIAGONALS),
    "scale": lambda value: as_real_number(value, "scale"),
    "size": lambda value: _real_numbers(value, "size"),
    "origin": lambda value: _real_numbers(value, "origin"),
    "facets": lambda value: _as_path(value, "facets"),
    "sides": lambda value: value,
    "holes": lambda value: [_as_vertices(hole, "each hole") for hole in _as_list(value, "holes")],
}
_NUMERIC_KEYS = ("n", "scale", "size", "origin", "polygon", "holes")  # may use parameters
# The keys of the remaining sections are the user's own names.
_SECTION_KEYS = {
    "domain": (*_KINDS, *_CONVERTERS),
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
    with doing("reading and meshing the domain"):
        return described_domain(tables, folder, comm)


def described_domain(tables: Tables, folder: Path, comm: MPI.Comm) -> Domain:
    """Check the sections [domain] and [regions], and mesh or read their domain. Collective."""
    table, regions = dict(tables["domain"]), tables["regions"]
    parameters = checked_parameters(tables["parameters"])
    for key in _NUMERIC_KEYS:
        if key in table:
            table[key] = substitute_parameters(table[key], key, parameters)
    kinds = [kind for kind in _KINDS if kind in table]
    if len(kinds) != 1:
        found = " and ".join(kinds) or "none"
        raise InputError(f"[domain] needs exactly one of shape, polygon and file, but has {found}")
    (kind,) = kinds
    make: Callable[..., Domain]
    positional: list[Any] = []
    if kind == "shape":
        name = checked_keyword(table[kind], kind, tuple(SHAPES))
        make, title = SHAPES[name], f"the shape {name!r}"
    elif kind == "polygon":
        make, title, positional = polygon, "a polygon", [_as_vertices(table[kind], kind)]
    else:
        make, title, positional = read, "a mesh file", [folder / _as_path(table[kind], kind)]
    allowed = [key for key in _CONVERTERS if key in inspect.signature(make).parameters]
    keys = [key for key in table if key != kind]
    if extra := [key for key in keys if key not in allowed]:
        raise InputError(f"{extra[0]} does not apply to {title}, which takes {', '.join(allowed)}")
    keywords = {key: _CONVERTERS[key](table[key]) for key in keys}
    if "facets" in keywords:
        keywords["facets"] = folder / keywords["facets"]
    if regions and kind == "file":
        raise InputError(
            "[regions] is for shapes and polygons; a file's regions are its own groups"
        )
    if regions:
        keywords["regions"] = {
            name: _evaluated_region(given, f"region {name!r}", parameters)
            for name, given in regions.items()
        }
    return make(*positional, **with_size_keyword(make, keywords), comm=comm)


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
    # The keys beside "default" are the user's names, which keep their case.
    tables["boundary"] = _with_spellings(tables["boundary"], {"default": "default"})
    for name, value in tables["coefficients"].items():
        if isinstance(value, dict):
            tables["coefficients"][name] = _with_spellings(value, {"default": "default"})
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


def _with_spellings(table: dict[str, Any], spellings: dict[str, str]) -> dict[str, Any]:
    """`table` with its keys as `spellings` has them. Two keys that then coincide are refused."""
    given_as: dict[str, str] = {}
    for key in table:
        first = given_as.setdefault(spellings.get(_casefolded(key), key), key)
        if first != key:
            raise InputError(f"{first!r} and {key!r} are the same key; remove one of them")
    return {name: table[key] for name, key in given_as.items()}


def _evaluated_region(given: Any, name: str, parameters: Parameters) -> Any:
    """A region's description with numbers in place of formulas. The shapes check the rest."""
    if isinstance(given, list):
        return [_evaluated_region(part, name, parameters) for part in given]
    if not isinstance(given, dict):
        return given
    return {
        key: _real_numbers(substitute_parameters(value, name, parameters), name)
        for key, value in given.items()
    }


def _real_numbers(given: Any, name: str) -> Any:
    """A number or a constant formula as a float; or nested lists of them, entry by entry."""
    if isinstance(given, list):
        return [_real_numbers(entry, name) for entry in given]
    return as_real_number(given, name)


def _as_path(given: Any, key: str) -> Path:
    if isinstance(given, Path):
        return given
    if not isinstance(given, str) or any(character < " " for character in given):
        raise InputError(f"{key} must be a path in quotes, with / between folders, not {given!r}")
    return Path(given.strip().replace("\\", "/"))


def _as_list(given: Any, name: str) -> list[Any]:
    if not isinstance(given, list):
        raise InputError(f"{name} must be a list in [brackets], not {given!r}")
    return given


def _as_vertices(given: Any, name: str) -> list[list[float]]:
    """The vertices [x, y] of a polygon, as floats."""
    for vertex in _as_list(given, name):
        if not isinstance(vertex, list) or len(vertex) != 2:
            is_long = isinstance(vertex, list) and len(vertex) > 2
            advice = "; write decimals with a point, not a comma" if is_long else ""
            raise InputError(f"{name} must list [x, y] vertices, not {vertex!r:.60}{advice}")
    return _real_numbers(given, f"a coordinate of {name}")
