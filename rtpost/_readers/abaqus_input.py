"""The nodes, elements and sets that an Abaqus input file defines, with its instances in place.

meshio would keep only the last block of nodes, ignore instances and surfaces, and give sets the
wrong elements. It also lacks most plane, thermal and acoustic types.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy

from rtpost._errors import InputError
from rtpost._listings.listing import Block
from rtpost._mesh.simplices import check_finite
from rtpost._readers.abaqus_keywords import GENERATORS, Keyword, in_full, read_keywords
from rtpost._readers.conventions import block_of, truncated

_SOLID = re.compile(r"(?:C|DC|DCC|AC|EMC|Q)3D(\d+)")
_SHELL = re.compile(r"(?:[DU]?S|STRI|(?:M|R|SFM)3D)([34689])")
_PLANE = re.compile(r"(?:CP[SE]G?|(?:C|CG|DCC?|AC)AX|(?:DCC?|AC|EMC|WARP)2D)([34689])")
_LINE = re.compile(r"(?:[TR][23]D|[DA]C1D)2|B[23][13]|(?P<curved>(?:T[23]D|[DA]C1D)3|B[23]2)")
_NO_CELLS = re.compile(
    r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|PIPE|ELBOW|D?SAX[12]|D$"
)
_NUMBERS_PER_INSTANCE = 10**10  # more than Abaqus allows

type Key = tuple[str, str]  # an instance's name, or "", and a name within it, both in lower case


@dataclass
class Model:
    """What a file defines. The numbers of nodes and elements differ between instances."""

    numbers: list[int] = field(default_factory=list)
    points: list[list[float]] = field(default_factory=list)
    elements: list[tuple[np.ndarray, Block]] = field(default_factory=list)  # with node numbers
    sets: dict[str, dict[Key, list[int]]] = field(default_factory=lambda: {"nset": {}, "elset": {}})
    surfaces: dict[Key, list[tuple[list[int], str]]] = field(default_factory=dict)  # with a face
    node_surfaces: dict[Key, list[int]] = field(default_factory=dict)
    shells: list[int] = field(default_factory=list)  # elements whose faces are not their edges
    unknown: dict[str, int] = field(default_factory=dict)  # types, with their numbers of nodes
    helpers: set[Key] = field(default_factory=set)  # sets that Abaqus/CAE made to define surfaces
    postponed: list[tuple[Keyword, str]] = field(default_factory=list)  # as their sets may follow
    spellings: dict[str, str] = field(default_factory=dict)
    offsets: dict[str, int] = field(default_factory=lambda: {"": 0})
    moved: bool = False
    axisymmetric: bool = False


def read_model(path: Path) -> Model:
    """The model in a flat file, or in one with parts and an assembly."""
    model, keywords = Model(), iter(read_keywords(path))
    parts: dict[str, list[Keyword]] = {}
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


def _until(end: str, keywords: Iterator[Keyword]) -> Iterator[Keyword]:
    for keyword in keywords:
        if keyword.name in (f"end{end}", "step"):  # CalculiX needs no end
            return
        yield keyword
    raise truncated(f"it lacks *End {end.title()}")


def _instance(model: Model, name: str, body: list[Keyword], motion: list[list[str]]) -> None:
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


def _define(model: Model, keyword: Keyword, scope: str) -> None:
    name, options, rows = keyword
    _check_supported(keyword)
    offset, source = model.offsets[scope], options.get("instance", scope).casefold()
    if len(model.offsets) == 1:  # CalculiX ignores instances, so their names may be left over
        source = scope
    if name == "node":
        numbers = [offset + int(row[0]) for row in rows]
        model.numbers += numbers
        model.points += [_reals(row[1:], 3) for row in rows]
        _extend(model, "nset", scope, options.get("nset"), numbers)
    elif name == "element":
        numbers = _add_elements(model, options["type"].upper(), rows, offset) if rows else []
        _extend(model, "elset", scope, options.get("elset"), numbers)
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


def _define_surface(model: Model, keyword: Keyword, scope: str) -> None:
    _, options, rows = keyword
    kind = in_full(options.get("type", "element"), ("element", "node"))
    key = scope, _spelled(model, options["name"])
    # In CalculiX, a second surface of the same name extends the first.
    if kind == "node":
        numbers = [n for row in rows for n in _members(model, "nset", scope, row[0])]
        model.node_surfaces.setdefault(key, []).extend(numbers)
    elif kind == "element":
        model.surfaces.setdefault(key, []).extend(
            (_members(model, "elset", scope, row[0]), [*row, ""][1].upper()) for row in rows
        )


def _check_supported(keyword: Keyword) -> None:
    name, options, rows = keyword
    if name in GENERATORS or (name in ("node", "element") and "file" in options):
        raise InputError(
            f"its *{name.upper()} makes or moves nodes or elements that are not listed; "
            "export a file that lists them all"
        )
    polar = name == "node" and not options.get("system", "R").upper().startswith("R")
    if polar or (name == "system" and rows):
        raise InputError("some nodes are in a local coordinate system; export global coordinates")
    if name == "tie" and "cyclicsymmetry" not in options:
        raise InputError("it joins parts by *TIE; merge them into one mesh with shared nodes")


def _add_elements(model: Model, kind: str, rows: list[list[str]], offset: int) -> list[int]:
    """Add elements of one type, and return their numbers. Lines keep only their ends."""
    if match := _LINE.match(kind):
        shape, last = "line", 3 if match["curved"] else 2
        table = np.array([(row[0], row[1], row[last]) for row in rows], np.int64)
    elif (match := _SOLID.match(kind)) and match[1] in ("4", "10"):
        shape, table = "tetrahedron", _table(kind, rows, int(match[1]))
    elif match := _PLANE.match(kind) or _SHELL.match(kind):
        shape = "triangle" if match[1] in "36" else "quadrilateral"
        table = _table(kind, rows, int(match[1]))
    else:
        if not _NO_CELLS.match(kind):
            # After a comma at its end, a row may go on in the next.
            continued = not all(row[-1] for row in rows[:-1])
            nodes = sum(map(len, rows)) if continued else max(map(len, rows)) - 1
            model.unknown[kind] = max(nodes, model.unknown.get(kind, 0))
        return []
    numbers = offset + table[:, 0]
    model.elements.append((numbers, block_of(shape, offset + table[:, 1:])))
    model.axisymmetric |= "AX" in kind
    model.shells += numbers.tolist() if _SHELL.match(kind) else []
    return numbers.tolist()


def _table(kind: str, rows: list[list[str]], nodes: int) -> np.ndarray:
    """A row for each element, with its number and its nodes."""
    table, width = np.array([word for row in rows for word in row if word], np.int64), 1 + nodes
    if len(table) % width or any(len(row) > width and row[width] for row in rows):
        raise ValueError(f"its {kind} elements do not have {nodes} nodes each")
    return table.reshape(-1, width)


def _generated(row: list[str], offset: int) -> range:
    first, last, step = int(row[0]), int([*row, ""][1] or row[0]), int([*row, "", ""][2] or 1)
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
