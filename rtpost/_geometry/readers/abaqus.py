"""Abaqus and CalculiX input files (docs/mesh-files.md#abaqus).

A file is read in three stages, which follow each other below: its text becomes keywords, the
keywords define nodes, elements and sets, and the sets and surfaces become regions and boundaries.

meshio would keep only the last block of nodes, ignore instances and surfaces, and give sets the
wrong elements. It also lacks most plane, thermal and acoustic types.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from rtpost._geometry.element_lists.element_mesh import Block, ElementMesh, unsupported_cells
from rtpost._geometry.readers import common
from rtpost._mesh.simplices import check_finite, number_vertex_sets
from rtpost._runtime.errors import InputError

# Keywords that make or move nodes or elements without listing them.
_GENERATORS = (
    *("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy"),
    *("import", "imperfection", "symmetricmodelgeneration"),
)
_SET_PARAMETERS = ("elset", "generate", "instance", "internal", "unsorted", "input")
# The keywords that bear on the mesh, with their parameters.
_PARAMETERS: dict[str, tuple[str, ...]] = {
    "include": ("input",),
    "node": ("nset", "system", "input", "file"),
    "element": ("type", "elset", "input", "file"),
    "nset": ("nset", *_SET_PARAMETERS),
    "elset": _SET_PARAMETERS,
    "surface": ("name", "type", "combine", "crop", "internal", "input"),
    "part": ("name",),
    "instance": ("name", "part"),
    "tie": ("cyclicsymmetry",),
    **dict.fromkeys(("end", "endpart", "endinstance", "system", "step", *_GENERATORS), ()),
}
_FLAGS = ("generate", "internal", "unsorted")  # parameters that take no value


# The names of element types. Except in `_LINE`, a pattern's group is the number of nodes.
_SOLID = re.compile(r"(?:C|DC|DCC|AC|EMC|Q)3D(\d+)")
_SHELL = re.compile(r"(?:[DU]?S|STRI|(?:M|R|SFM)3D)([34689])")
_PLANE = re.compile(r"(?:CP[SE]G?|(?:C|CG|DCC?|AC)AX|(?:DCC?|AC|EMC|WARP)2D)([34689])")
_LINE = re.compile(r"(?:[TR][23]D|[DA]C1D)2|B[23][13]|(?P<curved>(?:T[23]D|[DA]C1D)3|B[23]2)")
_NO_CELLS = re.compile(
    r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|PIPE|ELBOW|D?SAX[12]|D$"
)
_NUMBERS_PER_INSTANCE = 10**10  # more than Abaqus allows


# By shape, the vertices of the faces S1, S2, ...
_FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
}
# A surface's labels for the whole of a shell or a line, and its labels that mean no facet.
_WHOLE_ELEMENT = ("", "SPOS", "SNEG", "S1", "S2")
_NO_FACETS = ("SPOS", "SNEG", "SP", "SN", "END1", "END2", "INTERIOR")
_AXISYMMETRIC = "The file's axisymmetric elements are read as plane ones, without the weight r."

type _Key = tuple[str, str]  # an instance's name, or "", and a name within it, both in lower case
type _Sets = dict[_Key, list[int]]


class _Keyword(NamedTuple):
    """A keyword with its data. Its name and its `options`' keys are in full, in lower case."""

    name: str
    options: dict[str, str]
    rows: list[list[str]]


@dataclass
class _Model:
    """What a file defines.

    Attributes:
        numbers: The numbers of the nodes, which are at the `points`.
        elements: For each *ELEMENT, the elements' numbers, and a block of their nodes' numbers.
        sets: The members of each "nset" and of each "elset".
        surfaces: For each row of a surface, the numbers of elements and the label of a face.
        shells: The elements whose faces are not their edges.
        unknown: The types of element that are not read, with their numbers of nodes.
        internal_sets: The sets that Abaqus/CAE made to define surfaces.
        postponed: Each *SURFACE with its instance. It waits, as its sets may be defined later.
        spellings: The first spelling of each name, by its lower case.
        offsets: What is added to all numbers in each instance, to keep the instances apart.
        moved: Whether an instance was translated or turned, which rounds its nodes.
    """

    numbers: list[int] = field(default_factory=list)
    points: list[list[float]] = field(default_factory=list)
    elements: list[tuple[np.ndarray, Block]] = field(default_factory=list)
    sets: dict[str, _Sets] = field(default_factory=lambda: {"nset": {}, "elset": {}})
    surfaces: dict[_Key, list[tuple[list[int], str]]] = field(default_factory=dict)
    node_surfaces: _Sets = field(default_factory=dict)
    shells: list[int] = field(default_factory=list)
    unknown: dict[str, int] = field(default_factory=dict)
    internal_sets: set[_Key] = field(default_factory=set)
    postponed: list[tuple[_Keyword, str]] = field(default_factory=list)
    spellings: dict[str, str] = field(default_factory=dict)
    offsets: dict[str, int] = field(default_factory=lambda: {"": 0})
    moved: bool = False
    axisymmetric: bool = False


class _Faces(NamedTuple):
    """The faces of all cells. Each array has a row for each face of each cell."""

    owners: np.ndarray  # the numbers of the cells
    labels: np.ndarray  # 1 for S1, and so on
    nodes: np.ndarray  # the vertices, and then a node of each edge
    free: np.ndarray  # whether the face is on the boundary
    of_shells: np.ndarray  # whether its cell is a shell


def read_abaqus(path: Path) -> ElementMesh:
    """The elements of an .inp file. Its groups are numbered from 1 in each dimension."""
    with common.parsing("Abaqus file"):
        model = _read_model(path)
        groups = _groups(model)
        blocks = [block for _, block in model.elements]
        names: dict[tuple[int, int], str] = {}
        counts: Counter[int] = Counter()
        uses = Counter((dim, name) for dim, (_, name) in groups)
        for (dim, (scope, name)), members in groups.items():
            counts[dim] += 1
            words = (scope, name) if scope and uses[dim, name] > 1 else (name,)
            names[dim, counts[dim]] = ".".join(model.spellings[word] for word in words)
            blocks += [replace(block, groups=(counts[dim],)) for block in members]
        wanted = [block.nodes.ravel() for block in blocks]
        found = common.node_indices(model.numbers, np.concatenate(wanted))
    for index, block in enumerate(blocks):
        own, found = np.split(found, [block.nodes.size])
        blocks[index] = replace(block, nodes=own.reshape(block.nodes.shape))
    notes = (_AXISYMMETRIC,) * model.axisymmetric
    return ElementMesh(np.array(model.points), blocks, names, notes=notes, computed=model.moved)


def _read_keywords(path: Path) -> list[_Keyword]:
    """The keywords of a file, and of the files that it includes."""
    keywords = [_Keyword("", {}, [])]

    def read(within: tuple[Path, ...]) -> None:
        for line in _lines(within[-1]):
            if not line.startswith("*"):
                keywords[-1].rows.append(_split_at_commas(line))
                continue
            keyword = _parse_keyword(line)
            if keyword.name != "include":
                keywords.append(keyword)
            if "input" in keyword.options and "input" in _PARAMETERS.get(keyword.name, ()):
                read((*within, common.included_path(keyword.options["input"], within)))

    read((path,))
    return keywords


def _unabbreviated(word: str, names: Collection[str]) -> str:
    """The one of the `names` that a word abbreviates, or else the word, without blanks or case."""
    word = "".join(word.split()).lower()
    found = [name for name in names if word and name.startswith(word)]
    if len(found) > 1 and word not in found:
        raise InputError(
            f"its {word.upper()} may stand for {' or '.join(map(str.upper, found))}; write it out"
        )
    return found[0] if len(found) == 1 else word


def _lines(path: Path) -> Iterator[str]:
    """The file's lines without comments. The lines of one keyword's parameters are joined."""
    last = ""
    for line in map(str.strip, common.file_text(path).split("\n")):
        if not line or line.startswith("**"):
            continue
        # A comma at the end continues the parameters, but some writers leave one before the data.
        if last[:1] + last[-1:] == "*," and line[0] != "*" and _continues_parameters(line):
            last += line
        else:
            yield from [last] * bool(last)
            last = line
    yield from [last] * bool(last)


def _continues_parameters(line: str) -> bool:
    """Whether a `line` holds parameters rather than data: it has an =, or starts with a flag."""
    if "=" in line:
        return True
    return len(word := _split_at_commas(line)[0]) > 2 and _unabbreviated(word, _FLAGS) in _FLAGS


def _parse_keyword(line: str) -> _Keyword:
    """The keyword on a `line` that starts with *, still without data."""
    word, *options = _split_at_commas(line[1:])
    name = _unabbreviated(word, _PARAMETERS)
    pairs = (option.partition("=") for option in options)
    known = _PARAMETERS.get(name, ())
    values = {_unabbreviated(key, known): value.strip(' \t"') for key, _, value in pairs}
    return _Keyword(name, values, [])


def _split_at_commas(line: str) -> list[str]:
    """The fields of a `line`. A comma within quotes separates nothing."""
    if '"' not in line:
        return [text.strip() for text in line.split(",")]
    return [text.strip() for text in re.findall(r'((?:"[^"]*"|[^,])*+),', line + ",")]


def _read_model(path: Path) -> _Model:
    """The model in a flat file, or in one with parts and an assembly."""
    model, keywords = _Model(), iter(_read_keywords(path))
    parts: dict[str, list[_Keyword]] = {}
    for keyword in keywords:
        name = keyword.options.get("name", "")
        if keyword.name == "part":
            parts[name.casefold()] = list(_keywords_until("part", keywords))
        elif keyword.name == "instance":
            if (part := keyword.options.get("part", "").casefold()) not in parts:
                raise InputError(f"the instance {name} is of a part that the file does not have")
            body = [*parts[part], *_keywords_until("instance", keywords)]
            _add_instance(model, name, body, keyword.rows)
        else:
            _define(model, keyword, "")
    if len(model.offsets) == 1:  # a file of parts alone
        for name, body in parts.items():
            _add_instance(model, name, body, [])
    for keyword, scope in model.postponed:
        _define_surface(model, keyword, scope)
    if not model.numbers:
        raise InputError("it is not an Abaqus mesh, which lists its nodes under *NODE")
    return model


def _keywords_until(end: str, keywords: Iterator[_Keyword]) -> Iterator[_Keyword]:
    """Consume and yield the `keywords` before *End Part or *End Instance, as `end` says."""
    for keyword in keywords:
        if keyword.name in (f"end{end}", "step"):  # CalculiX needs no end
            return
        yield keyword
    raise common.truncation_error(f"it lacks *End {end.title()}")


def _add_instance(model: _Model, name: str, body: list[_Keyword], motion: list[list[str]]) -> None:
    """Add a copy of a part's `body`. The rows of `motion` translate it, and then turn it."""
    scope, start = _remember_spelling(model, name), len(model.points)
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
            vector = turn[6] * axis / np.linalg.norm(axis)
            rotation = scipy.spatial.transform.Rotation.from_rotvec(vector, degrees=True)
            points = rotation.apply(points - turn[:3]) + turn[:3]
        model.points[start:], model.moved = points.tolist(), True


def _define(model: _Model, keyword: _Keyword, scope: str) -> None:
    """Add what a `keyword` defines to the `model`. `scope` is the name of its instance, or ""."""
    name, options, rows = keyword
    _check_supported(keyword)
    offset, source = model.offsets[scope], options.get("instance", scope).casefold()
    if len(model.offsets) == 1:  # CalculiX ignores instances, so their names may be left over
        source = scope
    if name == "node":
        numbers = [offset + int(row[0]) for row in rows]
        model.numbers += numbers
        model.points += [_reals(row[1:], 3) for row in rows]
        _extend_set(model, "nset", scope, options.get("nset"), numbers)
    elif name == "element":
        numbers = _add_elements(model, options["type"].upper(), rows, offset) if rows else []
        _extend_set(model, "elset", scope, options.get("elset"), numbers)
    elif name == "nset" and "elset" in options:
        chosen = _set_members(model, "elset", source, options["elset"])
        for own, block in model.elements:
            nodes = block.nodes[np.isin(own, chosen)]
            _extend_set(model, name, scope, options[name], nodes.ravel().tolist())
    elif name in model.sets:
        if "generate" in options:
            numbers = [n for row in rows for n in _generated_numbers(row, model.offsets[source])]
        else:
            words = (word for row in rows for word in row if word)
            numbers = list({n for word in words for n in _set_members(model, name, source, word)})
        _extend_set(model, name, scope, options[name], numbers)
        if "internal" in options and re.fullmatch(r"_.*_[SE]\w+", options[name]):
            model.internal_sets.add((scope, options[name].casefold()))
    elif name == "surface" and not {"combine", "crop"} & set(options):
        model.postponed.append((keyword, scope))


def _define_surface(model: _Model, keyword: _Keyword, scope: str) -> None:
    """Add a *SURFACE of nodes or of element faces to the `model`."""
    _, options, rows = keyword
    kind = _unabbreviated(options.get("type", "element"), ("element", "node"))
    key = scope, _remember_spelling(model, options["name"])
    # In CalculiX, a second surface of the same name extends the first.
    if kind == "node":
        numbers = [n for row in rows for n in _set_members(model, "nset", scope, row[0])]
        model.node_surfaces.setdefault(key, []).extend(numbers)
    elif kind == "element":
        model.surfaces.setdefault(key, []).extend(
            (_set_members(model, "elset", scope, row[0]), [*row, ""][1].upper()) for row in rows
        )


def _check_supported(keyword: _Keyword) -> None:
    """Refuse a keyword that changes the mesh in a way that this reader does not follow."""
    name, options, rows = keyword
    if name in _GENERATORS or (name in ("node", "element") and "file" in options):
        raise InputError(
            f"its *{name.upper()} makes or moves nodes or elements that are not listed; "
            "export a file that lists them all"
        )
    polar = name == "node" and not options.get("system", "R").upper().startswith("R")
    if polar or (name == "system" and rows):
        raise InputError("some nodes are in a local coordinate system; export global coordinates")
    if name == "tie" and "cyclicsymmetry" not in options:
        raise InputError("it joins parts by *TIE; merge them into one mesh with shared nodes")


def _add_elements(model: _Model, kind: str, rows: list[list[str]], offset: int) -> list[int]:
    """Add elements of one type, and return their numbers. Lines keep only their ends."""
    if match := _LINE.match(kind):
        shape, last = "line", 3 if match["curved"] else 2
        table = np.array([(row[0], row[1], row[last]) for row in rows], np.int64)
    elif (match := _SOLID.match(kind)) and match[1] in ("4", "10"):
        shape, table = "tetrahedron", _element_table(kind, rows, int(match[1]))
    elif match := _PLANE.match(kind) or _SHELL.match(kind):
        shape = "triangle" if match[1] in "36" else "quadrilateral"
        table = _element_table(kind, rows, int(match[1]))
    else:
        if not _NO_CELLS.match(kind):
            # After a comma at its end, a row may go on in the next.
            continued = not all(row[-1] for row in rows[:-1])
            nodes = sum(map(len, rows)) if continued else max(map(len, rows)) - 1
            model.unknown[kind] = max(nodes, model.unknown.get(kind, 0))
        return []
    numbers = offset + table[:, 0]
    model.elements.append((numbers, Block.of(shape, offset + table[:, 1:])))
    model.axisymmetric |= "AX" in kind
    model.shells += numbers.tolist() if _SHELL.match(kind) else []
    return numbers.tolist()


def _element_table(kind: str, rows: list[list[str]], nodes: int) -> np.ndarray:
    """A row for each element, with its number and its nodes."""
    table, width = np.array([word for row in rows for word in row if word], np.int64), 1 + nodes
    if len(table) % width or any(len(row) > width and row[width] for row in rows):
        raise ValueError(f"its {kind} elements do not have {nodes} nodes each")
    return table.reshape(-1, width)


def _generated_numbers(row: list[str], offset: int) -> range:
    """The numbers in a `row` "first, last, step" of a set with GENERATE, plus the `offset`."""
    first, last, step = int(row[0]), int([*row, ""][1] or row[0]), int([*row, "", ""][2] or 1)
    numbers = range(offset + first, offset + last + 1, step)
    if len(numbers) > 10**8:
        raise ValueError(f"a set runs from {first} to {last}")
    return numbers


def _set_members(model: _Model, kind: str, scope: str, word: str) -> list[int]:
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


def _extend_set(model: _Model, kind: str, scope: str, name: str | None, numbers: list[int]) -> None:
    """Add `numbers` to the "nset" or "elset" with this `name`, if there is a name."""
    if name:
        model.sets[kind].setdefault((scope, _remember_spelling(model, name)), []).extend(numbers)


def _remember_spelling(model: _Model, name: str) -> str:
    """The `name` in lower case. The model keeps its first spelling, which the user will see."""
    model.spellings.setdefault(name.casefold(), name)
    return name.casefold()


def _reals(row: list[str], count: int) -> list[float]:
    """The first `count` fields of a `row` as numbers; a blank or missing one is 0."""
    return [float(word.upper().replace("D", "E") or 0) for word in [*row, *[""] * count][:count]]


def _groups(model: _Model) -> dict[tuple[int, _Key], list[Block]]:
    """The elements of each region and boundary, by its dimension and name.

    Element sets come first. A surface replaces a set of facets with its name. A node set gives a
    boundary if its name is still free and none of its nodes is inside the domain.
    """
    dim = max((block.dim for _, block in model.elements), default=0)
    for kind, nodes in model.unknown.items():
        if nodes > max(dim, 2):  # with fewer, it cannot be a cell
            raise unsupported_cells(kind)
    if dim < 2:
        raise InputError("it has no triangles or tetrahedra")
    numbers = np.concatenate([own for own, _ in model.elements])
    if len(np.unique(numbers)) < len(numbers):
        raise InputError("it gives one number to several elements; renumber them")
    groups = defaultdict(list)

    def add(key: _Key, block: Block, chosen: np.ndarray) -> None:
        if chosen.any():
            groups[block.dim, key].append(Block.of(block.shape, block.nodes[chosen]))

    def add_elements(key: _Key, members: list[int], highest: int) -> None:
        chosen = np.isin(numbers, members)
        for own, block in model.elements:
            add(key, block, chosen[: len(own)] & (block.dim <= highest))
            chosen = chosen[len(own) :]

    for key, members in model.sets["elset"].items():
        if key not in model.internal_sets:
            add_elements(key, members, dim)
    faces = _cell_faces(model, dim)
    facets = Block.of("line" if dim == 2 else "triangle", faces.nodes[:, :dim])
    for key, rows in model.surfaces.items():
        groups.pop((dim - 1, key), None)
        by_label: dict[str, list[int]] = defaultdict(list)
        for members, label in rows:
            by_label[label] += members
        for label, members in by_label.items():
            if label in _WHOLE_ELEMENT or (dim == 2 and label.startswith("S")):
                add_elements(key, members, dim - 1)
            add(key, facets, _faces_with_label(faces, label) & np.isin(faces.owners, members))
    outer, facets = faces.nodes[faces.free], Block.of(facets.shape, facets.nodes[faces.free])
    inner = np.setdiff1d(faces.nodes, outer)
    for key in model.node_surfaces.keys() - model.surfaces.keys():
        groups.pop((dim - 1, key), None)
    for key, members in (model.sets["nset"] | model.node_surfaces).items():
        taken = (dim - 1, key) in groups or key in model.surfaces
        if not taken and not np.isin(members, inner).any():
            add(key, facets, np.isin(outer, members).all(axis=1))
    return groups


def _faces_with_label(faces: _Faces, label: str) -> np.ndarray:
    """Which of the faces a surface means by this label.

    The faces of a shell are its two sides. Its edges are E1, E2, ... in Abaqus, and S3, S4, ... in
    CalculiX.
    """
    if re.fullmatch(r"S\d", label):
        return faces.labels + 2 * faces.of_shells == int(label[1])
    if re.fullmatch(r"E\d", label):
        return (faces.labels == int(label[1])) & (faces.nodes.shape[1] == 3)  # in 2D
    if label not in ("", "EDGE", *_NO_FACETS):
        raise InputError(f"a surface has the unknown face {label}")
    return faces.free & np.where(faces.of_shells, label == "EDGE", label == "")


def _cell_faces(model: _Model, dim: int) -> _Faces:
    """The faces of the model's elements of dimension `dim`."""
    pieces = []
    for own, block in model.elements:
        for label, face in enumerate(_FACES[block.shape] if block.dim == dim else [], 1):
            columns = list(face)
            for a, b in combinations(face, 2):
                middle = (2 * block.reference == block.reference[a] + block.reference[b]).all(1)
                columns.append(int(middle.argmax()) if middle.any() else a)
            pieces.append((own, np.full(len(own), label), block.nodes[:, columns]))
    owners, labels, nodes = map(np.concatenate, zip(*pieces, strict=True))
    numbers = number_vertex_sets(nodes[:, :dim])
    free = np.bincount(numbers)[numbers] == 1
    return _Faces(owners, labels, nodes, free, np.isin(owners, model.shells))
