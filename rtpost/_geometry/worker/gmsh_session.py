"""What the jobs for gmsh share: its start, queries of the model, cell sizes, and export."""

from collections.abc import Mapping
from typing import Any

import gmsh
import numpy as np

NOUN = ("point", "curve", "surface", "volume")  # for an entity in messages, by its dimension
_MANY_SIZES = 3000  # local sizes, beyond which a k-d tree finds the nearest

type Entity = tuple[int, int]  # dimension and tag
type Groups = dict[Entity, list[int]]


def start(options: Mapping[str, float]) -> None:
    """Start gmsh with these `options`. It stays open until the child process ends."""
    gmsh.initialize(readConfigFiles=False)
    for name, value in {"General.Terminal": 0, "General.NoPopup": 1, **options}.items():
        gmsh.option.setNumber(name, value)


def entities(dim: int = -1) -> list[Entity]:
    """The model's entities of the dimension `dim`, or by default of all dimensions."""
    return gmsh.model.getEntities(dim)


def is_discrete(dim: int, tag: int) -> bool:
    """Whether an entity is known only by a mesh."""
    return gmsh.model.getType(dim, tag).startswith("Discrete")


def physical_groups() -> Groups:
    """The numbers of the physical groups that each entity is in."""
    return {one: np.abs(gmsh.model.getPhysicalGroupsForEntity(*one)).tolist() for one in entities()}


def entity_number(dim: int, tag: int) -> int:
    """The one positive number by which an entity is known outside gmsh; divmod by 4 undoes it."""
    return 4 * tag + dim


def limit_sizes(rows: np.ndarray, growth: float, least: float = 0.0) -> None:
    """Let cells have at most the size of each row (x, y, z, size) there, and grow away from it.

    They grow by `growth` per unit of distance. The sizes that gmsh chooses itself are first raised
    to the `least`; the rows' sizes are not.
    """
    # With the points lifted, one search gives the least √(size² + (growth · distance)²).
    lifted = np.asfortranarray(rows / (1, 1, 1, growth))
    if len(rows) > _MANY_SIZES:
        from scipy.spatial import KDTree  # it takes longer to import than a small mesh does to make

        tree = KDTree(lifted)

    def size_at(dim: int, tag: int, x: float, y: float, z: float, size: float) -> float:
        size = max(size, least)
        if len(rows) > _MANY_SIZES:
            return min(size, growth * tree.query((x, y, z, 0))[0])
        offsets = lifted - (x, y, z, 0)
        return min(size, growth * np.einsum("pa,pa->p", offsets, offsets).min() ** 0.5)

    if len(rows):
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
        gmsh.model.mesh.setSizeCallback(size_at)


def export_mesh(groups: Groups) -> dict[str, Any]:
    """The elements of the entities that are keys of `groups`, as the fields of an `ElementMesh`."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    tags, first = np.unique(tags, return_index=True)
    blocks, cad_entities, top = [], [], gmsh.model.getDimension()
    for (dim, tag), numbers in groups.items():
        kinds, _, node_tags = gmsh.model.mesh.getElements(dim, tag)
        for kind, nodes in zip(kinds, node_tags, strict=True):
            name, _, _, count, reference, corners = gmsh.model.mesh.getElementProperties(kind)
            indices = np.searchsorted(tags, nodes).reshape(-1, count)
            if dim < top:
                cad_entities.append((entity_number(dim, tag), indices[:, :corners]))
            if dim > 0:
                shape = name.split()[0].lower()
                blocks.append((shape, reference.reshape(count, dim), indices, tuple(numbers)))
    names = {(dim, n): _group_name(dim, n) for (dim, _), numbers in groups.items() for n in numbers}
    links = (gmsh.model.mesh.getPeriodicNodes(dim, tag)[0] != tag for dim, tag in groups if dim > 0)
    return {
        "points": coordinates.reshape(-1, 3)[first],
        "blocks": blocks,
        "cad_entities": sorted(cad_entities, key=lambda entity: -(entity[0] % 4)),
        "names": names,
        "periodic": any(links),
    }


def _group_name(dim: int, number: int) -> str:
    """The name of a physical group, or an empty string."""
    try:
        return gmsh.model.getPhysicalName(dim, number)
    except UnicodeDecodeError as error:  # older editors on Windows write a one-byte encoding
        return error.object.decode("cp1252", "replace")
