"""The job for HDF5: read arrays with DOLFINx, which spares a second HDF5 library."""

from pathlib import Path
from xml.sax.saxutils import escape

from mpi4py import MPI

import dolfinx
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


def read_arrays(folder: str, wanted: list[tuple[str, str, int, int, bool]]) -> list[np.ndarray]:
    """For each (file, dataset, rows, columns, whether it holds coordinates), the array."""
    return [_read(Path(folder, f"array-{index}"), *entry) for index, entry in enumerate(wanted)]


def _read(
    stem: Path, file: str, dataset: str, rows: int, columns: int, coordinates: bool
) -> np.ndarray:
    kind, cell = _CELLS_OF_WIDTH[columns]
    data, stub = stem.with_suffix(".h5"), stem.with_suffix(".xdmf")
    item = (
        f'<DataItem Dimensions="{rows} {columns}" Format="HDF">'
        f"{data.name}:{escape(dataset)}</DataItem>"
    )
    data.symlink_to(file)
    stub.write_text(
        '<Xdmf Version="3.0"><Domain><Grid Name="array">'
        f'<Topology TopologyType="{kind}" NumberOfElements="{rows}">{item}</Topology>'
        f'<Geometry GeometryType="{"XYZ"[:columns]}">{item}</Geometry></Grid></Domain></Xdmf>'
    )
    try:
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, stub, "r") as reader:
            if coordinates:
                return np.array(reader.read_geometry_data("array"))
            cells = reader.read_topology_data("array")
    except RuntimeError:
        raise RuntimeError(
            f"cannot read {dataset} from {file}, which is truncated, corrupt or of another mesh"
        ) from None
    return cells[:, np.argsort(dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.to_type(cell), columns))]
