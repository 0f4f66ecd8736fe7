"""What the jobs for gmsh share. A mesh is returned as the fields of an `ElementMesh`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gmsh
import numpy as np

MODEL_OPTIONS = {"Mesh.LcIntegrationPrecision": 1e-3}  # at its default, gmsh can take minutes
OWN_SIZES = {"Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.MeshSizeFromPoints": 0}
PART = ("point", "curve", "surface", "volume")  # by dimension
_MANY_SIZES = 3000

type Entity = tuple[int, int]  # dimension and tag
type Groups = dict[Entity, list[int]]


@contextmanager
def session(options: dict[str, float]) -> Iterator[None]:
    """Start gmsh with these `options`. It stays open for the calls that follow."""
    gmsh.initialize(readConfigFiles=False)
    for name, value in {"General.Terminal": 0, "General.NoPopup": 1, **options}.items():
        gmsh.option.setNumber(name, value)
    with failures():
        yield


@contextmanager
def failures() -> Iterator[None]:
    """Blame the input for gmsh's errors."""
    try:
        yield
    except Exception as error:
        raise RuntimeError(f"gmsh failed on it: {str(error) or 'it is corrupt'}") from None


def entities(dim: int = -1) -> list[Entity]:
    """Those of the model, in one dimension or in all."""
    return gmsh.model.getEntities(dim)


def is_discrete(dim: int, tag: int) -> bool:
    """Whether an entity is known only by a mesh."""
    return gmsh.model.getType(dim, tag).startswith("Discrete")


def physical_groups() -> Groups:
    """The groups of each entity."""
    return {
        entity: np.abs(gmsh.model.getPhysicalGroupsForEntity(*entity)).tolist()
        for entity in entities()
    }


def carrier_number(dim: int, tag: int) -> int:
    """The number by which an entity goes outside gmsh."""
    return 4 * tag + dim


def limit_sizes(rows: np.ndarray, growth: float, least: float = 0.0) -> None:
    """Let cells have at most the size of each row (x, y, z, size) there, and grow away from it.

    gmsh's own sizes are first raised to the `least`, and the rows' are not.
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


def export(groups: Groups) -> dict[str, Any]:
    """The elements of the entities that are keys of `groups`."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    tags, first = np.unique(tags, return_index=True)
    blocks, carriers, top = [], [], gmsh.model.getDimension()
    for (dim, tag), numbers in groups.items():
        kinds, _, node_tags = gmsh.model.mesh.getElements(dim, tag)
        for kind, nodes in zip(kinds, node_tags, strict=True):
            name, _, _, count, reference, corners = gmsh.model.mesh.getElementProperties(kind)
            indices = np.searchsorted(tags, nodes).reshape(-1, count)
            if dim < top:
                carriers.append((carrier_number(dim, tag), indices[:, :corners]))
            if dim > 0:
                shape = name.split()[0].lower()
                blocks.append((shape, reference.reshape(count, dim), indices, tuple(numbers)))
    return {
        "points": coordinates.reshape(-1, 3)[first],
        "blocks": blocks,
        "carriers": sorted(carriers, key=lambda carrier: -(carrier[0] % 4)),
        "names": {(dim, n): _name(dim, n) for (dim, _), numbers in groups.items() for n in numbers},
        "periodic": any(
            gmsh.model.mesh.getPeriodicNodes(dim, tag)[0] != tag for dim, tag in groups if dim > 0
        ),
    }


def _name(dim: int, number: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dim, number)
    except UnicodeDecodeError as error:  # older editors on Windows write a one-byte encoding
        return error.object.decode("cp1252", "replace")
