"""The job for meshio."""

import io
import re
from contextlib import redirect_stderr

import meshio
import numpy as np

type Cells = list[tuple[str, np.ndarray]]


def read_grid(kind: str, path: str) -> tuple[np.ndarray, Cells, dict[str, list[np.ndarray]]]:
    """The points, the blocks of cells, and the cell data that are single integers."""
    # The format's own reader raises where `meshio.read` would print and exit.
    try:
        with redirect_stderr(io.StringIO()) as warnings:
            mesh = getattr(meshio, kind).read(path)
    except Exception as error:
        detail = f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")
        raise RuntimeError(f"it is truncated, or meshio cannot read it ({detail})") from None
    if dropped := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", warnings.getvalue()):
        raise RuntimeError(
            f"it has cells of VTK's type {dropped[1]}; mesh it with triangles or tetrahedra"
        )
    tags = {
        name: [values.ravel() for values in arrays]
        for name, arrays in mesh.cell_data.items()
        if all(values.dtype.kind in "iu" and values.size == len(values) for values in arrays)
    }
    return mesh.points, [(block.type, block.data) for block in mesh.cells], tags
