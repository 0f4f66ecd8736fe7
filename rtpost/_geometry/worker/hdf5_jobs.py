"""The job for HDF5: read arrays with h5py, or with DOLFINx where that is not installed.

The HDF5 library in DOLFINx's wheels cannot read compressed arrays, which meshio writes by default.
"""

import tempfile
from importlib.util import find_spec
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

# DOLFINx reads integers only as cells, so each width is read as the cell that has as many nodes.
_CELLS_OF_WIDTH = {
    1: ("PolyVertex", "point"),
    2: ("PolyLine", "interval"),
    3: ("Triangle", "triangle"),
    4: ("Tetrahedron", "tetrahedron"),
    6: ("Triangle_6", "triangle"),
    10: ("Tetrahedron_10", "tetrahedron"),
}


def read_arrays(wanted: list[tuple[str, str, int, int, bool]]) -> list[np.ndarray]:
    """The `wanted` arrays, each given as (file, dataset, rows, columns, holds coordinates)."""
    has_h5py = find_spec("h5py") is not None
    arrays = []
    for entry in wanted:
        file, dataset = entry[:2]
        try:
            arrays.append(_by_h5py(file, dataset) if has_h5py else _by_dolfinx(*entry))
        except (RuntimeError, OSError, KeyError) as error:
            cure = "it is damaged, or compressed as meshio's are, which needs: pip install h5py"
            raise RuntimeError(
                f"cannot read {dataset} from {file}: {error if has_h5py else cure}"
            ) from None
    return arrays


def _by_h5py(file: str, dataset: str) -> np.ndarray:
    import h5py

    with h5py.File(file, "r") as data:
        return data[dataset][...]


def _by_dolfinx(file: str, dataset: str, rows: int, columns: int, coordinates: bool) -> np.ndarray:
    """Read a `dataset` through an XDMF stub that presents it as a geometry or as a topology."""
    from mpi4py import MPI

    import dolfinx

    kind, cell = _CELLS_OF_WIDTH[columns]
    item = f'<DataItem Dimensions="{rows} {columns}" Format="HDF">a.h5:{escape(dataset)}</DataItem>'
    with tempfile.TemporaryDirectory(prefix="rtpost-") as folder:
        Path(folder, "a.h5").symlink_to(file)
        stub = Path(folder, "a.xdmf")
        stub.write_text(
            '<Xdmf Version="3.0"><Domain><Grid Name="array">'
            f'<Topology TopologyType="{kind}" NumberOfElements="{rows}">{item}</Topology>'
            f'<Geometry GeometryType="{"XYZ"[:columns]}">{item}</Geometry></Grid></Domain></Xdmf>'
        )
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, stub, "r") as reader:
            if coordinates:
                return np.array(reader.read_geometry_data("array"))
            cells = reader.read_topology_data("array")
    return cells[:, np.argsort(dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.to_type(cell), columns))]
