"""Saving a result to a folder, and loading it on any number of ranks.

    result.json             the numbers; the only file that says which save is the result
    rtpost-data-N/          a manifest, and the arrays as one piece-RANK.npz for each rank
    report.html, fields*    the views, which are for people and are never read back

A save fills a new data folder, with a draft of result.json in it. One rename of that draft commits
the save. See docs/command-line.md#the-stored-format.
"""

import fcntl
import json
import math
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile, ZipFile

from mpi4py import MPI

import numpy as np

from rtpost._adapt.result import FORMAT as RECORD_FORMAT
from rtpost._adapt.result import Certificate, Result, make_releasable
from rtpost._io.packing import pack_result, unpack_result
from rtpost._io.paraview import write_fields
from rtpost._io.report import write_report
from rtpost._runtime.errors import InputError
from rtpost._runtime.files import atomic_write
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import on_root, persistent_comm, shared_errors

_DATA_FORMAT = 1  # `load` must go on reading every format that was ever written
_MANIFEST = "manifest.json"
_RECORD = "result.json"
_REPORT = "report.html"
_LOCK = ".rtpost-lock"
_DRAFT = "draft.json"
_DATA_FOLDER = re.compile(r"rtpost-data-([0-9]+)")


def save(result: Result, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write result.json, the data for `load`, fields for ParaView and report.html. Collective.

    The save is atomic: if it is cut short, `folder` holds the earlier result or this one, whole.
    An earlier result is replaced only with `overwrite`. If the fields or the report cannot be
    written, there is a warning, and the rest is kept.
    """
    if not isinstance(result, Result):
        raise InputError(f"save needs an rtpost.Result, not {type(result).__name__}")
    comm = result.domain.comm
    with guarded(comm), locked_folder(Path(folder), comm):
        on_root(comm, lambda: check_can_save(Path(folder), overwrite=overwrite))
        save_data(result, Path(folder))
        save_views(result, Path(folder))


def load(folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """The result that `save` or `--out` wrote to `folder`, distributed over `comm`. Collective."""
    path, comm = Path(folder), persistent_comm(comm)
    with guarded(comm):
        record, data, manifest = comm.bcast(on_root(comm, lambda: _read_committed(path)))

        def read(name: str, rows: list[int]) -> np.ndarray:
            with shared_errors(comm), _reading_from(path):
                return _read_share(data, name, rows, comm)

        with _reading_from(path):
            result = unpack_result(record, manifest, read, comm)
        if proof := manifest.get("certificate"):
            with shared_errors(comm), _reading_from(path):
                files = data.glob("certificate.*") if comm.rank == 0 else ()
                contents = {file.name: file.read_bytes() for file in files}
            result = replace(result, certificate=Certificate(proof["statement"], contents))
        return make_releasable(result)


def save_data(result: Result, folder: Path) -> None:
    """Replace the result in a locked `folder` by all that `load` needs. Collective."""
    comm, record = result.domain.comm, result.as_dict()
    description, arrays = pack_result(result)
    data = comm.bcast(on_root(comm, lambda: _new_data_folder(folder)))
    manifest = {"format": _DATA_FORMAT, "belongs_to": _fingerprint(record), **description}
    try:
        with shared_errors(comm), _writing_to(folder):
            write_piece(data, comm.rank, arrays)
            if comm.rank == 0:
                if proof := result.certificate:
                    manifest["certificate"] = {"statement": proof.statement}
                    for name, content in proof.files.items():
                        with _durable_file(data / name) as file:
                            file.write(content)
                _write_json(data / _MANIFEST, manifest)
                _write_json(data / _DRAFT, record)  # so that the commit needs no room on the disk
    except BaseException:
        if comm.rank == 0:
            shutil.rmtree(data, ignore_errors=True)
        raise
    on_root(comm, lambda: _commit(data))


def save_views(result: Result, folder: Path) -> None:
    """Write the fields and the report, and warn of a failure in either. Collective."""
    comm = result.domain.comm
    views = ("fields", write_fields, folder), ("report", write_report, folder / _REPORT)
    for name, write, path in views:
        try:
            write(result, path)
        except Exception as error:
            if comm.size > 1 and not isinstance(error, InputError):
                raise  # it may be this rank's alone, and then the others are waiting
            if comm.rank == 0:
                warnings.warn(f"the result is saved without its {name}: {error}", stacklevel=3)


def add_note(folder: Path, note: str, **changes: Any) -> None:
    """Add a note to the saved result and change other fields, atomically and on this rank alone."""
    record, *_ = _read_committed(folder)
    with _writing_to(folder), atomic_write(folder / _RECORD) as draft:
        _write_json(draft, {**record, **changes, "notes": [*record["notes"], note]})


def holds_result(folder: Path) -> bool:
    """Whether a save has been committed to `folder`."""
    return os.path.lexists(folder / _RECORD)


def check_can_save(folder: Path, *, overwrite: bool) -> None:
    """Check that a save to `folder` can succeed and is allowed."""
    with _writing_to(folder):
        tempfile.TemporaryFile(dir=folder).close()
        taken = [folder / _RECORD] * holds_result(folder) + _view_files(folder)
    if taken and not overwrite:
        raise InputError(
            f"{taken[0]} exists already. Choose another folder, replace it with --overwrite "
            "(overwrite=True in Python), or continue from it with --resume"
        )
    if blocked := [path for path in taken if path.is_dir()]:
        raise InputError(f"{blocked[0]} is a folder, where a file must go; choose another folder")


@contextmanager
def locked_folder(folder: Path, comm: MPI.Comm) -> Iterator[None]:
    """Create `folder`, and keep other runs from writing to it within the block. Collective.

    Rank 0 holds a lock, which the system releases if the process dies.
    """
    path = folder / _LOCK  # a file, as network file systems do not share the locks on folders
    with ExitStack() as stack:
        with shared_errors(comm), _writing_to(folder):
            if comm.rank == 0:
                folder.mkdir(parents=True, exist_ok=True)
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
                stack.callback(os.close, descriptor)
                _lock(descriptor, folder)
                stack.callback(path.unlink, missing_ok=True)
        yield


def json_text(record: dict[str, Any]) -> str:
    """Strict JSON in ASCII, with null for numbers that are not finite."""
    return json.dumps(json.loads(json.dumps(record), parse_constant=lambda _: None), indent=2)


def _lock(descriptor: int, folder: Path) -> None:
    """Lock the open lock file of `folder` without waiting, or refuse if another run holds it."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        taken = isinstance(error, BlockingIOError)  # some cluster file systems have no locks
    else:
        taken = os.fstat(descriptor).st_nlink == 0  # its last holder has only just removed it
    if taken:
        raise InputError(
            f"another run is writing to {folder}; wait for its end, or choose another folder"
        )


def _fingerprint(record: dict[str, Any]) -> dict[str, Any]:
    """The values by which a manifest is matched with its result.json.

    With these, result.json needs no field beyond those of `--json`.
    """
    values = [mode["eigenvalue"] for mode in record["modes"]]
    return {"eigenvalues": values, "cells": record["cells"], "seconds": record["seconds"]["total"]}


def _view_files(folder: Path) -> list[Path]:
    """The files in `folder` that are made from a result for people to look at."""
    pieces = [path for path in folder.glob("fields/*.vtu") if path.stem.isdigit()]
    return list(filter(os.path.lexists, [folder / _REPORT, folder / "fields.pvtu", *pieces]))


def _data_folders(folder: Path) -> dict[int, Path]:
    """The folders of arrays by serial number. There are several only if a save was cut short."""
    matches = (_DATA_FOLDER.fullmatch(path.name) for path in folder.iterdir())
    return {int(match[1]): folder / match[0] for match in matches if match}


def _piece_path(data: Path, rank: int) -> Path:
    return data / f"piece-{rank}.npz"


def _new_data_folder(folder: Path) -> Path:
    """An empty folder for the arrays of the next save."""
    with _writing_to(folder):
        data = folder / f"rtpost-data-{max(_data_folders(folder), default=0) + 1}"
        data.mkdir()
    return data


def _commit(data: Path) -> None:
    """Make the drafted record, with its arrays in `data`, the result, and delete the one before."""
    folder = data.parent
    with _writing_to(folder):
        _sync_folder(data)
        for stale in _view_files(folder):
            stale.unlink()
        (data / _DRAFT).replace(folder / _RECORD)
        _sync_folder(folder)
        for other in _data_folders(folder).values():
            if other != data:
                shutil.rmtree(other, ignore_errors=True)


def write_piece(data: Path, rank: int, arrays: dict[str, np.ndarray]) -> None:
    """Write the rows of the distributed `arrays` that `rank` holds, into the folder `data`."""
    contiguous = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    with _durable_file(_piece_path(data, rank)) as file:
        np.savez(file, allow_pickle=False, **contiguous)


def _write_json(path: Path, record: dict[str, Any]) -> None:
    """Write `record` through to the disk."""
    with _durable_file(path) as file:
        file.write(json_text(record).encode() + b"\n")


@contextmanager
def _durable_file(path: Path) -> Iterator[IO[bytes]]:
    """A new file, whose content is on the disk when the block ends."""
    with path.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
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


def _read_committed(folder: Path) -> tuple[dict[str, Any], Path, dict[str, Any]]:
    """The content of result.json, the folder of its arrays, and their manifest."""
    if not holds_result(folder):
        raise InputError(f"{folder} holds no saved result: there is no {folder / _RECORD}")
    with _reading_from(folder):
        record = json.loads((folder / _RECORD).read_bytes())
        _check_format(folder, record["format"], RECORD_FORMAT)
        for _, data in sorted(_data_folders(folder).items(), reverse=True):
            manifest = None
            with suppress(FileNotFoundError, json.JSONDecodeError):  # a save that was cut short
                manifest = json.loads((data / _MANIFEST).read_bytes())
            if manifest:
                _check_format(folder, manifest["format"], _DATA_FORMAT)
                if manifest["belongs_to"] == _fingerprint(record):
                    return record, data, manifest
    raise InputError(f"{folder} has no rtpost-data folder that belongs to its {_RECORD}")


def _check_format(folder: Path, found: int, newest: int) -> None:
    if found > newest:
        raise InputError(
            f"{folder} has format {found}, and this rtpost reads format {newest}; upgrade rtpost"
        )


@contextmanager
def _reading_from(folder: Path) -> Iterator[None]:
    """Turn the errors that a damaged file can cause into one that names `folder`."""
    try:
        yield
    except InputError:
        raise
    except (OSError, BadZipFile, EOFError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"the result in {folder} is damaged or unreadable ({type(error).__name__}: {error})"
        ) from error


def _read_share(data: Path, name: str, rows: Sequence[int], comm: MPI.Comm) -> np.ndarray:
    """This rank's even, consecutive share of an array of which piece i holds `rows[i]` rows."""
    starts = np.cumsum([0, *rows]).tolist()
    first, last = (starts[-1] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    parts = [
        _read_rows(_piece_path(data, piece), name, max(first - start, 0), min(last - start, size))
        for piece, (start, size) in enumerate(zip(starts, rows, strict=False))
        if start < last and first < start + size
    ]
    return np.concatenate(parts) if parts else _read_rows(_piece_path(data, 0), name, 0, 0)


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
