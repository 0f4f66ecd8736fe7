"""Legacy DOLFIN's XML meshes, with the markers in them and in dolfin-convert's companion files.

See docs/mesh-files.md#dolfin-xml. meshio would ignore the markers in the mesh, and fails on the
markers of facets.
"""

import re
from contextlib import nullcontext
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from rtpost._geometry.element_lists.element_mesh import Block, ElementMesh, unsupported_cells
from rtpost._geometry.readers import common
from rtpost._mesh.simplices import facet_vertices
from rtpost._runtime.errors import InputError, blamed_on

_MARKERS = ("mesh_value_collection", "mesh_function", "meshfunction")  # the XML tags of markers
_UNSET = -(2**62)  # stands for the largest unsigned integers, by which DOLFIN means no marker


def read_dolfin(path: Path) -> ElementMesh:
    """The mesh in an .xml file. Markers in the companion files override the mesh's own."""
    with common.parsing("DOLFIN mesh"):
        mesh = ElementTree.parse(path).find(".//mesh")
        if mesh is None:
            raise InputError("it is not a DOLFIN mesh, which has the tag mesh")
        if (shape := mesh.attrib["celltype"]) not in ("triangle", "tetrahedron"):
            raise unsupported_cells(shape)
        dim = 2 if shape == "triangle" else 3
        points = _indexed_table(mesh, "vertices", list("xyz"[: int(mesh.attrib["dim"])]), float)
        # DOLFIN sorts each cell's vertices before it numbers anything.
        cells = np.sort(_indexed_table(mesh, "cells", [f"v{n}" for n in range(dim + 1)], np.int64))
    files = [path.with_name(f"{path.stem}_{of}_region.xml") for of in ("physical", "facet")]
    tags: dict[int, np.ndarray] = {}
    ignored = []
    for file in [*filter(Path.is_file, files), path]:
        blame = nullcontext() if file == path else blamed_on(file.name)
        with blame, common.parsing("file of DOLFIN's markers"):
            roots = mesh.findall("domains") if file == path else [ElementTree.parse(file)]
            for marker in (m for root in roots for tag in _MARKERS for m in root.iter(tag)):
                if (of := int(marker.get("dim", -1))) in tags:
                    ignored.append(marker.get("name", file.name))
                elif of in (dim, dim - 1) and marker.find(_MARKERS[0]) is None:
                    if common.is_whole(values := _marker_values(marker)):
                        tags[of] = _marker_tags(marker, values, cells, tags.get(dim))
                    else:
                        ignored.append(marker.get("name", file.name))
    blocks = Block.of(shape, cells).split_by_tag(tags.get(dim), _UNSET)
    if dim - 1 in tags:
        facets = Block.of("line" if dim == 2 else "triangle", _facets(cells))
        blocks += facets.split_by_tag(tags[dim - 1], _UNSET)
    return ElementMesh(common.padded_to_3d(points), blocks, notes=common.unused_tags_notes(ignored))


def _indexed_table(mesh: Element, tag: str, keys: list[str], dtype: type) -> np.ndarray:
    """The attributes `keys` of the mesh's "vertices" or "cells", as rows sorted by index."""
    parent = mesh.findall(tag)[0]
    if len(parent) != int(parent.attrib["size"]):
        raise ValueError(f"it does not list the {tag} that it announces")
    return _attribute_table(parent, keys, dtype)[_index_order(parent)]


def _attribute_table(parent: Element, keys: list[str], dtype: type) -> np.ndarray:
    """The attributes `keys` of each child of an XML element, as rows in the file's order."""
    rows = [[item.attrib[key] for key in keys] for item in parent]
    return np.array(rows, dtype).reshape(-1, len(keys))


def _index_order(parent: Element) -> np.ndarray:
    """The permutation that sorts the children of an XML element by their attribute `index`."""
    indices = _attribute_table(parent, ["index"], np.int64).ravel()
    return common.node_indices(indices, np.arange(len(parent)))


def _facets(cells: np.ndarray) -> np.ndarray:
    """The vertices (cells·(dim + 1), dim) of each facet of each cell."""
    return cells[:, facet_vertices(cells.shape[1] - 1)].reshape(cells.size, cells.shape[1] - 1)


def _marker_values(marker: Element) -> np.ndarray:
    """The values of a marker as floats, in the file's order."""
    # Under NumPy 2, meshio writes np.int64(1) for 1.
    words = (re.sub(r"np\.\w+\((.*)\)", r"\1", item.attrib["value"]) for item in marker)
    return np.array([{"false": "0", "true": "1"}.get(word, word) for word in words], float)


def _marker_tags(
    marker: Element, values: np.ndarray, cells: np.ndarray, regions: np.ndarray | None
) -> np.ndarray:
    """A tag for each cell, or for each facet of each cell, from the marker's whole `values`."""
    of_cells = int(marker.attrib["dim"]) == cells.shape[1] - 1
    values = np.where(abs(values) < 2**32 - 1, values, _UNSET).astype(np.int64)
    if marker.tag == _MARKERS[0]:
        tags = np.full((len(cells), 1 if of_cells else cells.shape[1]), _UNSET)
        places = _attribute_table(marker, ["cell_index", "local_entity"], np.int64)
        if ((places < 0) | (places >= tags.shape)).any():
            raise InputError("it marks cells that the mesh does not have")
        tags[tuple(places.T)] = values
        return tags.ravel()
    values = values[_index_order(marker)]
    if not of_cells:
        return _by_facet_number(values, cells, regions)
    if len(values) != len(cells):
        raise InputError(f"it marks {len(values)} cells, but the mesh has {len(cells)}")
    return values


def _by_facet_number(
    values: np.ndarray, cells: np.ndarray, regions: np.ndarray | None
) -> np.ndarray:
    """The tags of the cells' facets, from `values` in an order that the file does not state.

    Later releases of DOLFIN number the facets by their vertices, and earlier ones as they meet
    them. The right order puts the marked facets on boundaries and interfaces.
    """
    _, first, numbers, sharing = np.unique(
        _facets(cells), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if len(values) != len(first):
        raise InputError(f"it marks {len(values)} facets, but the mesh has {len(first)}")
    numbers = numbers.ravel()
    inside = sharing == 2
    if regions is not None:
        own = np.repeat(regions, cells.shape[1])
        inside[numbers[own != own[first][numbers]]] = False
    kinds, counts = np.unique(values, return_counts=True)
    background = 0 if 0 in kinds else kinds[counts.argmax()]
    orders = (values, values[np.argsort(np.argsort(first))])
    astray = [np.count_nonzero(inside & (order != background)) for order in orders]
    if 4 * min(astray) > np.count_nonzero(values != background):
        raise InputError(
            "its numbers of facets do not fit the mesh, as many marked ones lie inside a region; "
            "convert the original mesh again, or load the markers in DOLFIN and save them as XDMF"
        )
    tags = orders[np.argmin(astray)]
    return np.where((sharing == 2) & (tags == background), _UNSET, tags)[numbers]
