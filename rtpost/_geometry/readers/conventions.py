"""Helpers for writing a reader: blocks in VTK's order of nodes, integer tags, and errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import errors

import numpy as np
from numpy.typing import ArrayLike

from rtpost._geometry.element_lists.element_mesh import Block, ElementMesh, unsupported_cells
from rtpost._runtime.errors import InputError

_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]  # in the order of VTK's mid-side nodes
# By shape: the reference vertices, and the two vertices between which each further node lies.
_REFERENCE_CELLS = {
    "point": (np.zeros((1, 0)), []),
    "line": (np.eye(2, 1, -1), _EDGES[:1]),
    "triangle": (np.eye(3, 2, -1), _EDGES[:3]),
    "tetrahedron": (np.eye(4, 3, -1), _EDGES),
    "quadrilateral": (
        np.array([(-1.0, -1.0), (1, -1), (1, 1), (-1, 1)]),
        [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)],
    ),
}
_UNSET = (2**32 - 1, 2**64 - 1, 2.0**64)  # the unsigned -1, by which DOLFIN means no tag
_EARLY_ENDS = (errors.XML_ERROR_NO_ELEMENTS, errors.XML_ERROR_UNCLOSED_TOKEN)  # of an XML file


class ComputedMesh(ElementMesh):
    """A mesh with nodes that were computed, and so rounded, rather than read.

    A reader returns this class if it transforms or adds nodes. The error bounds then allow for that
    rounding.
    """


def block_of(shape: str, nodes: np.ndarray, groups: tuple[int, ...] = ()) -> Block:
    """A block of elements of order 1 or 2, whose `nodes` (elements, nodes) are in VTK's order.

    `shape` is "point", "line", "triangle", "quadrilateral" or "tetrahedron". Nodes count from 0.
    """
    if shape not in _REFERENCE_CELLS:
        raise unsupported_cells(shape)
    vertices, pairs = _REFERENCE_CELLS[shape]
    reference = np.array([*vertices, *((vertices[a] + vertices[b]) / 2 for a, b in pairs)])
    count = nodes.shape[1]
    if count not in (len(vertices), len(reference)) and (shape, count) != ("quadrilateral", 8):
        raise InputError(
            f"it has {shape} cells with {count} nodes; "
            "use complete cells of order 1 or 2, or gmsh's .msh for higher orders"
        )
    return Block(shape, reference[:count], nodes.astype(np.int64), groups)


def split_by_tag(block: Block, tags: np.ndarray | None, untagged: int | None = None) -> list[Block]:
    """A block for each value of the elements' `tags`, which becomes that block's group.

    The value `untagged` stands for no group.
    """
    if tags is None:
        return [block]
    if len(tags) != len(block.nodes):
        raise ValueError("the number of tags is not that of the elements")
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return [
        block_of(block.shape, block.nodes[rows], () if tag in (untagged, *_UNSET) else (int(tag),))
        for tag, rows in zip(values.tolist(), np.split(order, starts)[1:], strict=True)
    ]


def is_whole(values: np.ndarray) -> bool:
    """Whether all `values` are whole numbers, as tags are, even if they are stored as floats."""
    return values.dtype.kind in "iu" or bool(
        (np.isfinite(values) & (values == values.round())).all()
    )


def unused_tags_notes(names: list[str]) -> tuple[str, ...]:
    """A note on the arrays of tags that did not become groups, if there are any."""
    listed = ", ".join(map(repr, names))
    return (f"Only the file's first tags of each dimension are used, not {listed}.",) * bool(names)


def node_indices(numbers: ArrayLike, wanted: ArrayLike) -> np.ndarray:
    """The index of each of the `wanted` node numbers among the file's node `numbers`."""
    known, first = np.unique(np.asarray(numbers, np.int64), return_index=True)
    if len(known) < np.size(numbers):
        raise InputError("it gives one number to several nodes; renumber them")
    wanted = np.asarray(wanted, np.int64)
    if not np.isin(wanted, known).all():
        raise InputError("it refers to nodes that it does not have")
    return first[np.searchsorted(known, wanted)]


def padded_to_3d(points: np.ndarray) -> np.ndarray:
    """The `points` with three coordinates, in double precision."""
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def truncation_error(evidence: str) -> InputError:
    """The error for a file that is cut off. The `evidence` completes "it is truncated, as ..."."""
    return InputError(f"it is truncated, as {evidence}; save it again")


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn the errors that malformed data cause into the `InputError` "not a valid `what`"."""
    try:
        yield
    except InputError:
        raise
    except (ParseError, ValueError, LookupError, OverflowError) as error:
        if isinstance(error, ParseError) and errors.messages[error.code] in _EARLY_ENDS:
            raise truncation_error(f"its XML breaks off in line {error.position[0]}") from None
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(f"it is not a valid {what} ({cause[:200]})") from None
