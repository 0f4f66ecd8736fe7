"""The nodes, elements and sets that an Abaqus input file defines, with its instances in place.

meshio would keep only the last block of nodes, ignore instances and surfaces, and give sets the
wrong elements. It also lacks most plane, thermal and acoustic types.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from rtpost._errors import InputError
from rtpost._listings.listing import Block, unsupported_cells
from rtpost._mesh.simplices import check_finite
from rtpost._readers.conventions import block_of
from rtpost._readers.texts import lines_of

_INCLUDE = re.compile(r"^[ \t]*\*include\s*,\s*input\s*=([^,\n]*).*", re.IGNORECASE | re.MULTILINE)
_SOLID = re.compile(r"(?:C|DC|DCC|AC|EMC|Q)3D(\d+)")
_PLANE = re.compile(r"(?:CP[SE]G?|(?:C|CG|DC|AC)AX|(?:DCC?|AC|EMC)2D|D?S|STRI|(?:M|R|SFM)3D)(\d)")
_LINE = re.compile(r"(?:[TR][23]D|[DA]C1D)2|B[23][13]|(?P<curved>(?:T[23]D|[DA]C1D)3|B[23]2)")
_NO_CELLS = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT")
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "imperfection")
_NUMBERS_PER_INSTANCE = 10**10  # more than Abaqus allows

type Key = tuple[str, str]  # an instance's name, or "", and a name within it, both in lower case


class _Keyword(NamedTuple):
    name: str
    options: dict[str, str]
    rows: list[list[str]]


@dataclass
class Model:
    """What a file defines. The numbers of nodes and elements differ between instances."""

    numbers: list[int] = field(default_factory=list)
    points: list[list[float]] = field(default_factory=list)
    elements: list[tuple[np.ndarray, Block]] = field(default_factory=list)  # with node numbers
    sets: dict[str, dict[Key, list[int]]] = field(default_factory=lambda: {"nset": {}, "elset": {}})
    surfaces: dict[Key, list[tuple[list[int], str]]] = field(default_factory=dict)  # with a face
    helpers: set[Key] = field(default_factory=set)  # sets that Abaqus/CAE made to define surfaces
    postponed: list[tuple[_Keyword, str]] = field(default_factory=list)  # as their sets may follow
    spellings: dict[str, str] = field(default_factory=dict)
    offsets: dict[str, int] = field(default_factory=lambda: {"": 0})
    moved: bool = False
    axisymmetric: bool = False


def read_model(path: Path) -> Model:
    """The model in a flat file, or in one with parts and an assembly."""
    model, keywords = Model(), iter(_keywords(path))
    parts: dict[str, list[_Keyword]] = {}
    for keyword in keywords:
        name = keyword.options.get("name", "")
        if keyword.name == "part":
            parts[name.casefold()] = list(_until("part", keywords))
        elif keyword.name == "instance":
            if (part := keyword.options.get("part", "").casefold()) not in parts:
                raise InputError(f"the instance {name} is of a part that the file does not have")
            _instance(model, name, [*parts[part], *_until("instance", keywords)], keyword.rows)
        else:
            _define(model, keyword, "")
    if len(model.offsets) == 1:  # a file of parts alone
        for name, body in parts.items():
            _instance(model, name, body, [])
    for keyword, scope in model.postponed:
        _define_surface(model, keyword, scope)
    if not model.numbers:
        raise InputError("it is not an Abaqus mesh, which lists its nodes under *NODE")
    return model


def _keywords(path: Path) -> list[_Keyword]:
    keywords = [_Keyword("", {}, [])]
    lines = (line.strip() for line in lines_of(path, _INCLUDE))
    lines = (line for line in lines if line and not line.startswith("**"))
    continued = False
    for line in lines:
        if line.startswith("*"):
            name, *options = _split(line[1:])
            keywords.append(_Keyword(name.replace(" ", "").lower(), {}, []))
        # A comma at the end continues the options, but some writers leave one before the data.
        elif continued and ("=" in line or line.lower().startswith(("generate", "internal"))):
            options = _split(line)
        else:
            keywords[-1].rows.append(_split(line))
            options = []
        continued = options[-1:] == [""]
        for key, _, value in (option.partition("=") for option in options):
            keywords[-1].options[key.replace(" ", "").lower()] = value.strip(' \t"')
    return keywords


def _split(line: str) -> list[str]:
    if '"' not in line:
        return [text.strip() for text in line.split(",")]
    return [text.strip() for text in re.findall(r'((?:"[^"]*"|[^,])*+),', line + ",")]


def _until(end: str, keywords: Iterator[_Keyword]) -> Iterator[_Keyword]:
    for keyword in keywords:
        if keyword.name == f"end{end}":
            return
        yield keyword
    raise InputError(f"it is truncated, as it lacks *End {end.title()}; save it again")


def _instance(model: Model, name: str, body: list[_Keyword], motion: list[list[str]]) -> None:
    """Define a copy of a part, translate it, and then turn it about an axis."""
    scope, start = _spelled(model, name), len(model.points)
    model.offsets[scope] = len(model.offsets) * _NUMBERS_PER_INSTANCE
    for keyword in body:
        _define(model, keyword, scope)
    shift, turn = (_reals(row, 7) for row in [*motion, [], []][:2])
    check_finite(np.array([shift, turn]))
    if any(shift) or turn[6]:
        points = np.reshape(model.points[start:], (-1, 3)) + shift[:3]
        if turn[6]:
            axis = np.subtract(turn[3:6], turn[:3])
            if not axis.any():
                raise ValueError(f"the instance {name} is turned about no axis")
            rotation = scipy.spatial.transform.Rotation.from_rotvec(
                turn[6] * axis / np.linalg.norm(axis), degrees=True
            )
            points = rotation.apply(points - turn[:3]) + turn[:3]
        model.points[start:], model.moved = points.tolist(), True


def _define(model: Model, keyword: _Keyword, scope: str) -> None:
    name, options, rows = keyword
    _check_supported(keyword)
    offset, source = model.offsets[scope], options.get("instance", scope).casefold()
    if name == "node":
        numbers = [offset + int(row[0]) for row in rows]
        model.numbers += numbers
        model.points += [_reals(row[1:], 3) for row in rows]
        _extend(model, "nset", scope, options.get("nset"), numbers)
    elif name == "element" and (not rows or _NO_CELLS.match(options["type"].upper())):
        _extend(model, "elset", scope, options.get("elset"), [])
    elif name == "element":
        shape, table = _elements(kind := options["type"].upper(), rows)
        model.elements.append((offset + table[:, 0], block_of(shape, offset + table[:, 1:])))
        model.axisymmetric |= "AX" in kind
        _extend(model, "elset", scope, options.get("elset"), model.elements[-1][0].tolist())
    elif name == "nset" and "elset" in options:
        chosen = _members(model, "elset", source, options["elset"])
        for own, block in model.elements:
            nodes = block.nodes[np.isin(own, chosen)]
            _extend(model, name, scope, options[name], nodes.ravel().tolist())
    elif name in model.sets:
        if "generate" in options:
            numbers = [n for row in rows for n in _generated(row, model.offsets[source])]
        else:
            words = (word for row in rows for word in row if word)
            numbers = list({n for word in words for n in _members(model, name, source, word)})
        _extend(model, name, scope, options[name], numbers)
        if "internal" in options and re.fullmatch(r"_.*_[SE]\w+", options[name]):
            model.helpers.add((scope, options[name].casefold()))
    elif name == "surface" and not {"combine", "crop"} & set(options):
        model.postponed.append((keyword, scope))


def _define_surface(model: Model, keyword: _Keyword, scope: str) -> None:
    _, options, rows = keyword
    kind = options.get("type", "element").lower()
    if kind == "node":
        numbers = [n for row in rows for n in _members(model, "nset", scope, row[0])]
        _extend(model, "nset", scope, options["name"], numbers)
    elif kind == "element":
        model.surfaces[scope, _spelled(model, options["name"])] = [
            (_members(model, "elset", scope, row[0]), [*row, ""][1].upper()) for row in rows
        ]


def _check_supported(keyword: _Keyword) -> None:
    name, options, rows = keyword
    if name in _GENERATORS or (name in ("node", "element") and {"input", "file"} & set(options)):
        raise InputError(
            f"its *{name.upper()} makes or moves nodes or elements that are not listed; "
            "export a file that lists them all"
        )
    polar = name == "node" and options.get("system", "R").upper() != "R"
    if polar or (name == "system" and rows):
        raise InputError("some nodes are in a local coordinate system; export global coordinates")
    if name == "tie":
        raise InputError("it joins parts by *TIE; merge them into one mesh with shared nodes")


def _elements(kind: str, rows: list[list[str]]) -> tuple[str, np.ndarray]:
    """The shape, and a row for each element with its number and nodes. Lines keep their ends."""
    if match := _LINE.match(kind):
        last = 3 if match["curved"] else 2
        return "line", np.array([(row[0], row[1], row[last]) for row in rows], np.int64)
    if (match := _SOLID.match(kind)) and match[1] in ("4", "10"):
        shape = "tetrahedron"
    elif match := _PLANE.match(kind):
        shape = "triangle" if match[1] in "36" else "quadrilateral"
    else:
        raise unsupported_cells(kind)
    table = np.array([word for row in rows for word in row if word], np.int64)
    width = 1 + int(match[1])
    if len(table) % width or any(len(row) > width and row[width] for row in rows):
        raise ValueError(f"its {kind} elements do not have {match[1]} nodes each")
    return shape, table.reshape(-1, width)


def _generated(row: list[str], offset: int) -> range:
    first, last, step = int(row[0]), int(row[1]), int([*row, ""][2] or 1)
    numbers = range(offset + first, offset + last + 1, step)
    if len(numbers) > 10**8:
        raise ValueError(f"a set runs from {first} to {last}")
    return numbers


def _members(model: Model, kind: str, scope: str, word: str) -> list[int]:
    """The numbers that a number or a set's name stands for, perhaps after an instance's name."""
    word = word.replace('"', "").casefold()
    instance, _, rest = word.partition(".")
    if rest and instance in model.offsets:
        scope, word = instance, rest
    if word.isdigit():
        return [model.offsets[scope] + int(word)]
    if (scope, word) not in model.sets[kind]:
        raise InputError(f"it uses the set {word} before it defines it")
    return model.sets[kind][scope, word]


def _extend(model: Model, kind: str, scope: str, name: str | None, numbers: list[int]) -> None:
    if name:
        model.sets[kind].setdefault((scope, _spelled(model, name)), []).extend(numbers)


def _spelled(model: Model, name: str) -> str:
    model.spellings.setdefault(name.casefold(), name)
    return name.casefold()


def _reals(row: list[str], count: int) -> list[float]:
    return [float(word.upper().replace("D", "E") or 0) for word in [*row, *[""] * count][:count]]
