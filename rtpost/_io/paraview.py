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

from rtpost._adapt.result import MODE_FIELDS, Result, modes_by_index
from rtpost._mesh.domain import jacobians, num_owned_cells, region_numbers
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._mesh.functions.points import CellSampler, cell_maps
from rtpost._mesh.reference_cell import subdivision
from rtpost._runtime.errors import InputError
from rtpost._runtime.files import atomic_write
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import global_any, global_offset, shared_errors

type _Arrays = Iterable[tuple[str, np.ndarray]]

_MAX_SUBCELLS = 500_000  # on all ranks; a mesh with more cells than this is not cut
_VTK_CELL_TYPES = {1: 3, 2: 5, 3: 10}  # by dimension: line, triangle, tetrahedron
_VTK_DATA_TYPES = {"f8": "Float64", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}
_XML_HEADER = (
    '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian" '
    'header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
)


def write_fields(result: Result, folder: str | os.PathLike[str]) -> Path:
    """Write `fields.pvtu` and its pieces `fields/<rank>.vtu` in `folder`. Collective.

    Returns the path of the first, which is the file to open.
    """
    comm, index = result.domain.comm, Path(folder, "fields.pvtu")
    with guarded(comm):
        sections = _piece_sections(result)
        sizes = comm.allgather(num_owned_cells(result.domain))
        pieces = {rank: f"fields/{rank}.vtu" for rank, size in enumerate(sizes) if size}
        # No file replaces an earlier one until every rank has written its own.
        with ExitStack() as drafts:
            with shared_errors(comm), _writing_fields_to(folder):
                index.with_suffix("").mkdir(parents=True, exist_ok=True)
                if comm.rank == min(pieces):
                    index_draft = drafts.enter_context(atomic_write(index))
                if comm.rank in pieces:
                    piece = drafts.enter_context(atomic_write(index.parent / pieces[comm.rank]))
                    declarations = _write_piece(piece, sections)
                if comm.rank == min(pieces):
                    _write_index(index_draft, declarations, list(pieces.values()))
            with shared_errors(comm), _writing_fields_to(folder):
                drafts.close()
                for file in index.with_suffix("").glob("*.vtu") if comm.rank == 0 else ():
                    if file.stem.isdigit() and f"fields/{file.name}" not in pieces.values():
                        file.unlink()  # from an earlier run on more ranks
    return index


@contextmanager
def _writing_fields_to(folder: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write the fields in {folder}: {error.strerror}") from error


def _piece_sections(result: Result) -> dict[str, _Arrays]:
    """The named arrays of this rank's .vtu file, by its XML sections. Collective.

    The modes' arrays are made one at a time as they are written, without communication.
    """
    domain, dim = result.domain, result.domain.dim
    maps, cells = cell_maps(domain.mesh), num_owned_cells(domain)
    shown = result.modes[0].eigenfunction if result.modes else result.indicators
    degree = shown.function_space.ufl_element().embedded_superdegree
    max_divisions = int((_MAX_SUBCELLS / domain.cells) ** (1 / dim))
    points, simplices = subdivision(dim, max(1, min(max(degree, maps.degree), max_divisions)))

    connectivity = len(points) * np.arange(cells)[:, None, None] + simplices
    # VTK wants positive volumes, so two vertices change places where the cell's map reflects.
    inverted = np.linalg.det(jacobians(domain, points.mean(0, keepdims=True)))[:, 0] < 0
    connectivity[inverted, :, :2] = connectivity[inverted, :, 1::-1]
    count = cells * len(simplices)

    functions = {
        f"{symbol}_{number}": getattr(mode, name)
        for name, symbol in MODE_FIELDS.items()
        for number, mode in modes_by_index(result).items()
    }
    is_complex = global_any(domain.comm, [f.x.array.imag.any() for f in functions.values()])
    domain.mesh.topology.create_entity_permutations()  # collective, and a `CellSampler` needs them

    def point_data() -> Iterator[tuple[str, np.ndarray]]:
        for name, function in functions.items():
            values = _as_point_list(CellSampler(function, maps).in_every_cell(points))
            yield name + "_real" * is_complex, values.real
            if is_complex:
                yield name + "_imag", values.imag

    cell_data = {
        "indicator": to_cell_coefficients(result.indicators)[:, 0].real,
        "region": region_numbers(domain),
        "cell": global_offset(domain.comm, cells) + np.arange(cells),
    }
    return {
        "Points": [("points", _as_point_list(maps.at(points)))],
        "Cells": [
            ("connectivity", connectivity.ravel()),
            ("offsets", (dim + 1) * np.arange(1, count + 1)),
            ("types", np.full(count, _VTK_CELL_TYPES[dim], np.uint8)),
        ],
        "PointData": point_data(),
        "CellData": [(name, np.repeat(v, len(simplices))) for name, v in cell_data.items()],
    }


def _as_point_list(values: np.ndarray) -> np.ndarray:
    """(cells, points, ...) as one list of points. VTK's vectors have three components."""
    if values.ndim == 2:
        return values.ravel()
    return np.pad(values.reshape(-1, values.shape[2]), [(0, 0), (0, 3 - values.shape[2])])


def _write_piece(path: Path, sections: dict[str, _Arrays]) -> dict[str, list[str]]:
    """Write one .vtu file, and return the XML attributes that declare each section's arrays."""
    points, cells = len(dict(sections["Points"])["points"]), len(dict(sections["Cells"])["types"])
    declarations: dict[str, list[str]] = {section: [] for section in sections}
    with path.open("w", encoding="ascii") as file:
        file.write(_XML_HEADER.format("UnstructuredGrid"))
        file.write(f'<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n')
        for section, arrays in sections.items():
            file.write(f"<{section}>\n")
            for name, array in arrays:
                attributes = f'Name="{name}" type="{_VTK_DATA_TYPES[array.dtype.str[1:]]}"'
                attributes += ' NumberOfComponents="3"' * (array.ndim == 2)
                declarations[section].append(attributes)
                data = _encode_array(array)
                file.write(f'<DataArray {attributes} format="binary">{data}</DataArray>\n')
            file.write(f"</{section}>\n")
        file.write("</Piece></UnstructuredGrid></VTKFile>\n")
    return declarations


def _encode_array(array: np.ndarray) -> str:
    """An array in VTK's binary format: a header and one zlib block, each in base 64."""
    raw = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    block = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(block)], "<u8")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(block)).decode()


def _write_index(path: Path, declarations: dict[str, list[str]], pieces: list[str]) -> None:
    """Write the .pvtu file, which declares the arrays and lists the `pieces`."""
    lines = ['<PUnstructuredGrid GhostLevel="0">']
    for section in ("Points", "PointData", "CellData"):
        arrays = [f"<PDataArray {attributes}/>" for attributes in declarations[section]]
        lines += [f"<P{section}>", *arrays, f"</P{section}>"]
    lines += [f'<Piece Source="{piece}"/>' for piece in pieces]
    lines += ["</PUnstructuredGrid></VTKFile>\n"]
    path.write_text(_XML_HEADER.format("PUnstructuredGrid") + "\n".join(lines), encoding="ascii")
