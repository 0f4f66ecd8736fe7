"""Abaqus meshes, with their sets and surfaces as regions and boundaries."""

import re
from collections import Counter, defaultdict
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtpost._errors import InputError
from rtpost._listings.listing import Block, ElementMesh, unsupported_cells
from rtpost._mesh.simplices import number_rows
from rtpost._readers.abaqus_input import Key, Model, read_model
from rtpost._readers.conventions import ComputedMesh, block_of, parsing, positions

# The vertices of the faces S1, S2, ...
_FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
}
# A surface's labels for the whole of a shell or a line, and those that mean no facet.
_WHOLE = ("", "SPOS", "SNEG", "S1", "S2")
_NO_FACETS = ("SPOS", "SNEG", "SP", "SN", "END1", "END2", "INTERIOR")
_AXISYMMETRIC = "The file's axisymmetric elements are read as plane ones, without the weight r."


class _Faces(NamedTuple):
    """A row for each face of each cell."""

    owners: np.ndarray
    labels: np.ndarray  # 1 for S1, and so on
    nodes: np.ndarray  # the vertices, and then a node of each edge
    free: np.ndarray
    of_shells: np.ndarray


def read_abaqus(path: Path) -> ElementMesh:
    """The elements of an .inp file. Its groups are numbered from 1 in each dimension."""
    with parsing("Abaqus file"):
        model = read_model(path)
        groups = _groups(model)
        blocks = [block for _, block in model.elements]
        names: dict[tuple[int, int], str] = {}
        counts: Counter[int] = Counter()
        uses = Counter((dim, name) for dim, (_, name) in groups)
        for (dim, (scope, name)), members in groups.items():
            counts[dim] += 1
            words = (scope, name) if scope and uses[dim, name] > 1 else (name,)
            names[dim, counts[dim]] = ".".join(model.spellings[word] for word in words)
            blocks += [block_of(block.shape, block.nodes, (counts[dim],)) for block in members]
        wanted = [block.nodes.ravel() for block in blocks]
        found = positions(model.numbers, np.concatenate(wanted))
        pieces = np.split(found, np.cumsum([len(nodes) for nodes in wanted])[:-1])
    blocks = [
        block_of(block.shape, nodes.reshape(block.nodes.shape), block.groups)
        for block, nodes in zip(blocks, pieces, strict=True)
    ]
    make = ComputedMesh if model.moved else ElementMesh
    return make(np.array(model.points), blocks, names, notes=(_AXISYMMETRIC,) * model.axisymmetric)


def _groups(model: Model) -> dict[tuple[int, Key], list[Block]]:
    """The elements of each group, by its dimension and name."""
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

    def add(key: Key, block: Block, chosen: np.ndarray) -> None:
        if chosen.any():
            groups[block.dim, key].append(block_of(block.shape, block.nodes[chosen]))

    def add_elements(key: Key, members: list[int], highest: int) -> None:
        chosen = np.isin(numbers, members)
        for own, block in model.elements:
            add(key, block, chosen[: len(own)] & (block.dim <= highest))
            chosen = chosen[len(own) :]

    for key, members in model.sets["elset"].items():
        if key not in model.helpers:
            add_elements(key, members, dim)
    faces = _faces(model, dim)
    facets = block_of("line" if dim == 2 else "triangle", faces.nodes[:, :dim])
    for key, rows in model.surfaces.items():
        groups.pop((dim - 1, key), None)
        by_label: dict[str, list[int]] = defaultdict(list)
        for members, label in rows:
            by_label[label] += members
        for label, members in by_label.items():
            if label in _WHOLE or (dim == 2 and label.startswith("S")):
                add_elements(key, members, dim - 1)
            add(key, facets, _labelled(faces, label) & np.isin(faces.owners, members))
    outer, facets = faces.nodes[faces.free], block_of(facets.shape, facets.nodes[faces.free])
    inner = np.setdiff1d(faces.nodes, outer)
    for key in model.node_surfaces.keys() - model.surfaces.keys():
        groups.pop((dim - 1, key), None)
    for key, members in (model.sets["nset"] | model.node_surfaces).items():
        taken = (dim - 1, key) in groups or key in model.surfaces
        if not taken and not np.isin(members, inner).any():
            add(key, facets, np.isin(outer, members).all(axis=1))
    return groups


def _labelled(faces: _Faces, label: str) -> np.ndarray:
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


def _faces(model: Model, dim: int) -> _Faces:
    pieces = []
    for own, block in model.elements:
        for label, face in enumerate(_FACES[block.shape] if block.dim == dim else [], 1):
            columns = list(face)
            for a, b in combinations(face, 2):
                middle = (2 * block.reference == block.reference[a] + block.reference[b]).all(1)
                columns.append(int(middle.argmax()) if middle.any() else a)
            pieces.append((own, np.full(len(own), label), block.nodes[:, columns]))
    owners, labels, nodes = map(np.concatenate, zip(*pieces, strict=True))
    numbers = number_rows(nodes[:, :dim])
    return _Faces(
        owners, labels, nodes, np.bincount(numbers)[numbers] == 1, np.isin(owners, model.shells)
    )
