"""The domain that a problem file's [domain] table describes."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from rtpost._adapt.values import checked_integer, checked_keyword
from rtpost._coefficients.formula import Parameters, as_real_number, substitute_parameters
from rtpost._geometry.readers.formats import read
from rtpost._geometry.shapes.builtin import SHAPES, with_size_keyword
from rtpost._geometry.shapes.polygons import polygon
from rtpost._mesh.domain import Domain
from rtpost._runtime.errors import InputError
from rtpost._runtime.limits import DIAGONALS, MAX_CELLS

_KINDS = ("shape", "polygon", "file")  # a table has exactly one of these keys
# For each optional key: from its value in the file to the keyword of the function that meshes.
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
DOMAIN_KEYS = (*_KINDS, *_CONVERTERS)
_NUMERIC_KEYS = ("n", "scale", "size", "origin", "polygon", "holes")  # may use parameters


def described_domain(
    table: dict[str, Any],
    regions: dict[str, Any],
    parameters: Parameters,
    folder: Path,
    comm: MPI.Comm,
) -> Domain:
    """The domain of `table` and `regions`, whose files are relative to `folder`. Collective."""
    table = table | {
        key: substitute_parameters(table[key], key, parameters)
        for key in _NUMERIC_KEYS
        if key in table
    }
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
