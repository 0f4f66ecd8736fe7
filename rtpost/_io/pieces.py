"""Distributed arrays as one .npz file for each rank, read back on any number of ranks."""

import math
from collections.abc import Sequence
from pathlib import Path
from zipfile import ZipFile

from mpi4py import MPI

import numpy as np

from rtpost._io.folder import durable_file


def write_piece(data: Path, rank: int, arrays: dict[str, np.ndarray]) -> None:
    """Write the rows that `rank` holds."""
    with durable_file(_piece(data, rank)) as file:
        np.savez(
            file, allow_pickle=False, **{k: np.ascontiguousarray(a) for k, a in arrays.items()}
        )


def read_share(data: Path, name: str, rows: Sequence[int], comm: MPI.Comm) -> np.ndarray:
    """This rank's even, consecutive share of an array of which piece i holds `rows[i]` rows."""
    starts = np.cumsum([0, *rows]).tolist()
    first, last = (starts[-1] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    parts = [
        _read_rows(_piece(data, piece), name, max(first - start, 0), min(last - start, size))
        for piece, (start, size) in enumerate(zip(starts, rows, strict=False))
        if start < last and first < start + size
    ]
    return np.concatenate(parts) if parts else _read_rows(_piece(data, 0), name, 0, 0)


def _piece(data: Path, rank: int) -> Path:
    return data / f"piece-{rank}.npz"


def _read_rows(path: Path, name: str, first: int, last: int) -> np.ndarray:
    # np.load would read the whole array, which may be too large for this rank.
    with ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        row_bytes = dtype.itemsize * math.prod(shape[1:])
        file.seek(file.tell() + first * row_bytes)
        values = np.frombuffer(file.read((last - first) * row_bytes), dtype)
    return values.reshape(last - first, *shape[1:])
