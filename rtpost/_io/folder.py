"""The files in the folder of a saved result, its lock, and the atomic commit of a save.

    result.json             the numbers; the only file that says which save is the result
    rtpost-data-N/          a manifest, and the arrays as one piece-RANK.npz for each rank
    report.html, fields*    the views, which are for people and are never read back

A save fills a new data folder, with a draft of result.json in it. One rename of that draft commits
the save. The pieces can be read back on any number of ranks.
"""

import fcntl
import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

from mpi4py import MPI

import numpy as np

from rtpost._runtime.errors import InputError

RECORD = "result.json"
REPORT = "report.html"
_LOCK = ".rtpost-lock"
_DRAFT = "draft.json"
_DATA_FOLDER = re.compile(r"rtpost-data-([0-9]+)")


def holds_result(folder: Path) -> bool:
    """Whether a save has been committed to `folder`."""
    return os.path.lexists(folder / RECORD)


def view_files(folder: Path) -> list[Path]:
    """The files in `folder` that are made from a result for people to look at."""
    pieces = [path for path in folder.glob("fields/*.vtu") if path.stem.isdigit()]
    return list(filter(os.path.lexists, [folder / REPORT, folder / "fields.pvtu", *pieces]))


def data_folders(folder: Path) -> dict[int, Path]:
    """The folders of arrays by serial number. There are several only if a save was cut short."""
    matches = (_DATA_FOLDER.fullmatch(path.name) for path in folder.iterdir())
    return {int(match[1]): folder / match[0] for match in matches if match}


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create `folder`, and hold a lock in it, which the system releases if the process dies."""
    path = folder / _LOCK  # a file, as network file systems do not share the locks on folders
    with ExitStack() as stack:
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            stack.callback(os.close, descriptor)
        if not _try_lock(descriptor):
            raise InputError(
                f"another run is writing to {folder}; wait for its end, or choose another folder"
            )
        stack.callback(path.unlink, missing_ok=True)
        yield


def _try_lock(descriptor: int) -> bool:
    """Try to lock an open file without waiting, and return whether this run may write."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)  # some cluster file systems have no locks
    return os.fstat(descriptor).st_nlink > 0  # or its last holder has only just removed it


def check_can_save(folder: Path, *, overwrite: bool) -> None:
    """Check that a save to `folder` can succeed and is allowed."""
    with writing_to(folder):
        with tempfile.TemporaryFile(dir=folder):
            pass
        taken = [folder / RECORD] * holds_result(folder) + view_files(folder)
    if taken and not overwrite:
        raise InputError(
            f"{taken[0]} exists already. Choose another folder, replace it with --overwrite "
            "(overwrite=True in Python), or continue from it with --resume"
        )
    if blocked := [path for path in taken if path.is_dir()]:
        raise InputError(f"{blocked[0]} is a folder, where a file must go; choose another folder")


def new_data_folder(folder: Path) -> Path:
    """An empty folder for the arrays of the next save."""
    with writing_to(folder):
        data = folder / f"rtpost-data-{max(data_folders(folder), default=0) + 1}"
        data.mkdir()
    return data


def draft_record(data: Path, record: dict[str, Any]) -> None:
    """Write the result.json that goes with `data`, so that `commit` needs no room on the disk."""
    write_json(data / _DRAFT, record)


def commit(data: Path) -> None:
    """Make the drafted record, with its arrays in `data`, the result, and delete the one before."""
    folder = data.parent
    with writing_to(folder):
        _sync_folder(data)
        for stale in view_files(folder):
            stale.unlink()
        (data / _DRAFT).replace(folder / RECORD)
        _sync_folder(folder)
        for other in data_folders(folder).values():
            if other != data:
                shutil.rmtree(other, ignore_errors=True)


def json_text(record: dict[str, Any]) -> str:
    """Strict JSON in ASCII, with null for numbers that are not finite."""
    return json.dumps(json.loads(json.dumps(record), parse_constant=lambda _: None), indent=2)


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write `record` through to the disk."""
    with durable_file(path) as file:
        file.write(json_text(record).encode() + b"\n")


@contextmanager
def durable_file(path: Path) -> Iterator[IO[bytes]]:
    """A new file, whose content is on the disk when the block ends."""
    with path.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turn the system's errors into one that names `folder`."""
    try:
        yield
    except OSError as error:
        reason = "it is not a folder" if folder.is_file() else error.strerror or error
        raise InputError(f"cannot write to {folder} ({reason}); choose another folder") from None


def _sync_folder(folder: Path) -> None:
    """Write the folder's list of files through to the disk."""
    descriptor = os.open(folder, os.O_RDONLY)
    with suppress(OSError):  # not every file system can sync a folder
        os.fsync(descriptor)
    os.close(descriptor)


def write_piece(data: Path, rank: int, arrays: dict[str, np.ndarray]) -> None:
    """Write the rows of the distributed `arrays` that `rank` holds, into the folder `data`."""
    with durable_file(_piece_path(data, rank)) as file:
        np.savez(
            file, allow_pickle=False, **{k: np.ascontiguousarray(a) for k, a in arrays.items()}
        )


def read_share(data: Path, name: str, rows: Sequence[int], comm: MPI.Comm) -> np.ndarray:
    """This rank's even, consecutive share of an array of which piece i holds `rows[i]` rows."""
    starts = np.cumsum([0, *rows]).tolist()
    first, last = (starts[-1] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    parts = [
        _read_rows(_piece_path(data, piece), name, max(first - start, 0), min(last - start, size))
        for piece, (start, size) in enumerate(zip(starts, rows, strict=False))
        if start < last and first < start + size
    ]
    return np.concatenate(parts) if parts else _read_rows(_piece_path(data, 0), name, 0, 0)


def _piece_path(data: Path, rank: int) -> Path:
    return data / f"piece-{rank}.npz"


def _read_rows(path: Path, name: str, first: int, last: int) -> np.ndarray:
    """The rows first:last of the array `name` in an .npz file."""
    # np.load would read the whole array, which may be too large for this rank.
    with ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        row_bytes = dtype.itemsize * math.prod(shape[1:])
        file.seek(file.tell() + first * row_bytes)
        values = np.frombuffer(file.read((last - first) * row_bytes), dtype)
    return values.reshape(last - first, *shape[1:])
