"""Saving a result to a folder, and loading it on any number of ranks.

See docs/command-line.md#the-stored-format.
"""

import json
import os
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from mpi4py import MPI

import numpy as np

from rtpost._adapt.result import FORMAT as RECORD_FORMAT
from rtpost._adapt.result import Certificate, Result, make_releasable
from rtpost._io import folder as files
from rtpost._io.folder import read_share, write_piece
from rtpost._io.packing import pack_result, unpack_result
from rtpost._io.paraview import write_fields
from rtpost._io.report import write_report
from rtpost._runtime.errors import InputError
from rtpost._runtime.files import atomic_write
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import on_root, persistent_comm, shared_errors

_DATA_FORMAT = 1  # `load` must go on reading every format that was ever written
_MANIFEST = "manifest.json"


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
        on_root(comm, lambda: files.check_can_save(Path(folder), overwrite=overwrite))
        save_data(result, Path(folder))
        save_views(result, Path(folder))


@contextmanager
def locked_folder(folder: Path, comm: MPI.Comm) -> Iterator[None]:
    """Create `folder`, and keep other runs from writing to it within the block. Collective."""
    with ExitStack() as stack:
        on_root(comm, lambda: stack.enter_context(files.locked(folder)))
        yield


def load(folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """The result that `save` or `--out` wrote to `folder`, distributed over `comm`. Collective."""
    path, comm = Path(folder), persistent_comm(comm)
    with guarded(comm):
        record, data, manifest = comm.bcast(on_root(comm, lambda: _read_committed(path)))

        def read(name: str, rows: list[int]) -> np.ndarray:
            with shared_errors(comm), _reading_from(path):
                return read_share(data, name, rows, comm)

        with _reading_from(path):
            result = unpack_result(record, manifest, read, comm)
        if proof := manifest.get("certificate"):
            contents = on_root(comm, lambda: _certificate_files(data))
            result = replace(result, certificate=Certificate(proof["statement"], contents or {}))
        return make_releasable(result)


def save_data(result: Result, folder: Path) -> None:
    """Replace the result in a locked `folder` by all that `load` needs. Collective."""
    comm, record = result.domain.comm, result.as_dict()
    description, arrays = pack_result(result)
    data = comm.bcast(on_root(comm, lambda: files.new_data_folder(folder)))
    with _discarded_on_failure(data, comm), shared_errors(comm), files.writing_to(folder):
        write_piece(data, comm.rank, arrays)
        if comm.rank == 0:
            manifest = {"format": _DATA_FORMAT, "belongs_to": _fingerprint(record), **description}
            if proof := result.certificate:
                manifest["certificate"] = {"statement": proof.statement}
                for name, content in proof.files.items():
                    with files.durable_file(data / name) as file:
                        file.write(content)
            files.write_json(data / _MANIFEST, manifest)
            files.draft_record(data, record)
    on_root(comm, lambda: files.commit(data))


@contextmanager
def _discarded_on_failure(data: Path, comm: MPI.Comm) -> Iterator[None]:
    """Delete the new folder `data` if the block fails."""
    try:
        yield
    except BaseException:
        if comm.rank == 0:
            shutil.rmtree(data, ignore_errors=True)
        raise


def save_views(result: Result, folder: Path) -> None:
    """Write the fields and the report, and warn of a failure in either. Collective."""
    comm = result.domain.comm
    writers: dict[str, tuple[Callable[[Result, Path], object], Path]] = {
        "fields": (write_fields, folder),
        "report": (write_report, folder / files.REPORT),
    }
    for name, (write, path) in writers.items():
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
    with files.writing_to(folder), atomic_write(folder / files.RECORD) as draft:
        files.write_json(draft, {**record, **changes, "notes": [*record["notes"], note]})


def _certificate_files(data: Path) -> dict[str, bytes]:
    with _reading_from(data.parent):
        return {path.name: path.read_bytes() for path in data.glob("certificate.*")}


def _fingerprint(record: dict[str, Any]) -> dict[str, Any]:
    """The values by which a manifest is matched with its result.json.

    With these, result.json needs no field beyond those of `--json`.
    """
    values = [mode["eigenvalue"] for mode in record["modes"]]
    return {"eigenvalues": values, "cells": record["cells"], "seconds": record["seconds"]["total"]}


def _read_committed(folder: Path) -> tuple[dict[str, Any], Path, dict[str, Any]]:
    """The content of result.json, the folder of its arrays, and their manifest."""
    if not files.holds_result(folder):
        raise InputError(f"{folder} holds no saved result: there is no {folder / files.RECORD}")
    with _reading_from(folder):
        record = json.loads((folder / files.RECORD).read_bytes())
        _check_format(folder, record["format"], RECORD_FORMAT)
        for _, data in sorted(files.data_folders(folder).items(), reverse=True):
            manifest = None
            with suppress(FileNotFoundError, json.JSONDecodeError):  # a save that was cut short
                manifest = json.loads((data / _MANIFEST).read_bytes())
            if manifest:
                _check_format(folder, manifest["format"], _DATA_FORMAT)
                if manifest["belongs_to"] == _fingerprint(record):
                    return record, data, manifest
    raise InputError(f"{folder} has no rtpost-data folder that belongs to its {files.RECORD}")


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
