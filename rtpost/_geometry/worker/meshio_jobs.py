"""The job for meshio: decode a .vtu file. It stands apart, as meshio need not be installed."""

import meshio
import numpy as np


def read_vtu(path: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The points, the nodes of all cells in a row, how many each cell has, and the cell data."""
    # The format's own reader raises where `meshio.read` would print and exit.
    try:
        mesh = meshio.vtu.read(path)
    except Exception as error:
        detail = f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")
        raise RuntimeError(f"meshio cannot read it ({detail})") from None
    nodes = np.concatenate([block.data.ravel() for block in mesh.cells])
    widths = np.concatenate([np.full(*block.data.shape) for block in mesh.cells])
    data = {name: np.concatenate(arrays).ravel() for name, arrays in mesh.cell_data.items()}
    return mesh.points, nodes, widths, data
