"""A result's fields as VTK files, which ParaView opens.

Each cell is cut into small straight ones with points of their own. That shows high orders, curved
cells and the flux's jumps in any viewer, with no setting to change. DOLFINx's writers would need
a copy of each flux in a Lagrange space, and a viewer that is told to subdivide. meshio's would
need all modes in memory at once, and writes no index of the ranks' pieces.
"""

import base64
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from rtpost._adapt.result import Result, modes_by_index
from rtpost._mesh.domain import jacobians, owned_cells, region_numbers
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._mesh.functions.evaluation import CellSampler
from rtpost._mesh.functions.point_location import cell_maps
from rtpost._mesh.primitives.reference_cell import subdivision
from rtpost._runtime.errors import InputError
from rtpost._runtime.files import atomic_write
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import global_any, global_offset, shared_errors

type _Arrays = Iterable[tuple[str, np.ndarray]]

_MOST_SMALL_CELLS = 500_000  # on all ranks; a mesh with more cells than this is not cut
_CELL_TYPES = {1: 3, 2: 5, 3: 10}
_TYPES = {"f8": "Float64", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}
_HEAD = (
    '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian" '
    'header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
)


def write_fields(result: Result, folder: str | os.PathLike[str]) -> Path:
    """Write `fields.pvtu` and its pieces `fields/<rank>.vtu` in `folder`. Collective.

    Returns the path of the first, which is the file to open.
    """
    comm, index = result.domain.comm, Path(folder, "fields.pvtu")
    with guarded(comm):
        sections = _sections(result)
        sizes = comm.allgather(owned_cells(result.domain))
        pieces = {rank: f"fields/{rank}.vtu" for rank, size in enumerate(sizes) if size}
        # No file replaces an earlier one until every rank has written its own.
        with ExitStack() as drafts:
            with shared_errors(comm), _writing(folder):
                index.with_suffix("").mkdir(parents=True, exist_ok=True)
                if comm.rank == min(pieces):
                    head = drafts.enter_context(atomic_write(index))
                if comm.rank in pieces:
                    piece = drafts.enter_context(atomic_write(index.parent / pieces[comm.rank]))
                    declarations = _write_piece(piece, sections)
                if comm.rank == min(pieces):
                    _write_index(head, declarations, list(pieces.values()))
            with shared_errors(comm), _writing(folder):
                drafts.close()
                for file in index.with_suffix("").glob("*.vtu") if comm.rank == 0 else ():
                    if file.stem.isdigit() and f"fields/{file.name}" not in pieces.values():
                        file.unlink()  # from an earlier run on more ranks
    return index


@contextmanager
def _writing(folder: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write the fields in {folder}: {error.strerror}") from error


def _sections(result: Result) -> dict[str, _Arrays]:
    """The arrays of this rank's piece. The modes' are made one at a time, without communication."""
    domain, dim = result.domain, result.domain.dim
    maps, cells = cell_maps(domain.mesh), owned_cells(domain)
    shown = result.modes[0].eigenfunction if result.modes else result.indicators
    degree = shown.function_space.ufl_element().embedded_superdegree
    affordable = int((_MOST_SMALL_CELLS / domain.cells) ** (1 / dim))
    points, simplices = subdivision(dim, max(1, min(max(degree, maps.degree), affordable)))

    connectivity = len(points) * np.arange(cells)[:, None, None] + simplices
    inverted = np.linalg.det(jacobians(domain, points.mean(0, keepdims=True)))[:, 0] < 0
    connectivity[inverted, :, :2] = connectivity[inverted, :, 1::-1]
    count = cells * len(simplices)

    functions = {
        f"p_{number}": mode.eigenfunction for number, mode in modes_by_index(result).items()
    }
    functions |= {f"u_{number}": mode.flux for number, mode in modes_by_index(result).items()}
    is_complex = global_any(domain.comm, [f.x.array.imag.any() for f in functions.values()])
    domain.mesh.topology.create_entity_permutations()  # collective, and a `CellSampler` needs them

    def point_data() -> Iterator[tuple[str, np.ndarray]]:
        for name, function in functions.items():
            values = _by_point(CellSampler(function, maps).in_every_cell(points))
            yield name + "_real" * is_complex, values.real
            if is_complex:
                yield name + "_imag", values.imag

    cell_data = {
        "indicator": to_cell_coefficients(result.indicators)[:, 0].real,
        "region": region_numbers(domain),
        "cell": global_offset(domain.comm, cells) + np.arange(cells),
    }
    return {
        "Points": [("points", _by_point(maps.at(points)))],
        "Cells": [
            ("connectivity", connectivity.ravel()),
            ("offsets", (dim + 1) * np.arange(1, count + 1)),
            ("types", np.full(count, _CELL_TYPES[dim], np.uint8)),
        ],
        "PointData": point_data(),
        "CellData": [(name, np.repeat(v, len(simplices))) for name, v in cell_data.items()],
    }


def _by_point(values: np.ndarray) -> np.ndarray:
    """(cells, points, ...) as one list of points. VTK's vectors have three components."""
    if values.ndim == 2:
        return values.ravel()
    return np.pad(values.reshape(-1, values.shape[2]), [(0, 0), (0, 3 - values.shape[2])])


def _write_piece(path: Path, sections: dict[str, _Arrays]) -> dict[str, list[str]]:
    """Returns the attributes that declare each section's arrays."""
    points, cells = len(dict(sections["Points"])["points"]), len(dict(sections["Cells"])["types"])
    declarations: dict[str, list[str]] = {section: [] for section in sections}
    with path.open("w", encoding="ascii") as file:
        file.write(_HEAD.format("UnstructuredGrid"))
        file.write(f'<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n')
        for section, arrays in sections.items():
            file.write(f"<{section}>\n")
            for name, array in arrays:
                attributes = f'Name="{name}" type="{_TYPES[array.dtype.str[1:]]}"'
                attributes += ' NumberOfComponents="3"' * (array.ndim == 2)
                declarations[section].append(attributes)
                file.write(
                    f'<DataArray {attributes} format="binary">{_encoded(array)}</DataArray>\n'
                )
            file.write(f"</{section}>\n")
        file.write("</Piece></UnstructuredGrid></VTKFile>\n")
    return declarations


def _encoded(array: np.ndarray) -> str:
    raw = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    block = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(block)], "<u8")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(block)).decode()


def _write_index(path: Path, declarations: dict[str, list[str]], pieces: list[str]) -> None:
    lines = ['<PUnstructuredGrid GhostLevel="0">']
    for section in ("Points", "PointData", "CellData"):
        arrays = [f"<PDataArray {attributes}/>" for attributes in declarations[section]]
        lines += [f"<P{section}>", *arrays, f"</P{section}>"]
    lines += [f'<Piece Source="{piece}"/>' for piece in pieces]
    lines += ["</PUnstructuredGrid></VTKFile>\n"]
    path.write_text(_HEAD.format("PUnstructuredGrid") + "\n".join(lines), encoding="ascii")
