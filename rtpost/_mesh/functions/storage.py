"""Keeping the functions of a result for later, when memory or MPI communicators are scarce.

A record such as `Result` holds a `Handle` in place of a function or a domain, and reading the
attribute loads what the handle stands for. Behind its handle, a function has one of three forms:

- In memory, as a DOLFINx function.
- On disk, after `store_on_disk`. A long window of modes thus needs memory for only one slice.
  Any rank may load such a function alone.
- Released, at some time after `store_with_domain`. When communicators run short, the domain and
  its functions turn into plain arrays, and loading any of them is then collective.
"""

import os
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import dolfinx
import numpy as np
from dolfinx.fem import Function

from rtpost._mesh.domain import Domain, attach_plan, distribute, plan_of, to_arrays, topology_of
from rtpost._mesh.functions.cell_coefficients import from_cell_coefficients, to_cell_coefficients
from rtpost._mesh.layout import MeshArrays
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import fetch_rows, release_when_short


class DiskStore:
    """A nameless temporary file of arrays, which is deleted when nothing can read it any more."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    def put(self, array: np.ndarray) -> Callable[[], np.ndarray]:
        """Write `array`, and return a function that reads it. A full disk leaves it in memory."""
        if not array.size:
            return lambda: array
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            start, rest = self._file.seek(0, os.SEEK_END), array.ravel().view(np.uint8).data
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            return lambda: array
        return partial(self._read, start, array.dtype, array.shape)

    def _read(self, start: int, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        # A map needs no file position, which threads and forked processes would share.
        assert self._file
        return np.asarray(np.memmap(self._file, dtype, "r", start, shape))


@dataclass(frozen=True)
class Handle:
    """Stands in a record for one item of a `storage`: a function, or a domain."""

    storage: "_Storage"
    index: int


class LoadsHandles:
    """A base for records. An attribute that holds a `Handle` reads as what that stands for."""

    if not TYPE_CHECKING:  # or else any name would pass for an attribute

        def __getattribute__(self, name: str) -> Any:
            value = unloaded(self, name)
            return value.storage.load(value.index) if isinstance(value, Handle) else value


def unloaded(record: LoadsHandles, name: str) -> Any:
    """The attribute `name` as the record holds it, which may be a `Handle`."""
    return object.__getattribute__(record, name)


def store_on_disk(functions: list[Function], store: DiskStore) -> list[Handle]:
    """Handles for `functions` of one space, whose dofs wait in `store` until they are used."""
    items = [_OnDisk(functions[0], one.name, store.put(one.x.array)) for one in functions]
    return _Storage(items).handles()


def store_with_domain(functions: list[Function | Handle], domain: Domain) -> list[Handle]:
    """Handles for `functions` and then for their `domain`, which can release their communicators.

    Functions that are on disk stay there. Collective.
    """
    items = [one.storage.items[one.index] if isinstance(one, Handle) else one for one in functions]
    return _Storage(items, domain).handles()


def in_space_of(template: Function, name: str, dofs: np.ndarray) -> Function:
    """A function with these `dofs` that shares the space and the communicators of `template`."""
    function = template.copy()
    function.name, function.x.array[:] = name, dofs
    return function


class _OnDisk(NamedTuple):
    """A function whose dofs are on disk. One rank alone can make it again."""

    template: Function
    name: str
    read_dofs: Callable[[], np.ndarray]

    def load(self) -> Function:
        return in_space_of(self.template, self.name, self.read_dofs())


class _Released(NamedTuple):
    """A function without its mesh: its element, and its coefficients on each cell."""

    element: Any
    dtype: np.dtype
    name: str
    read_coefficients: Callable[[], np.ndarray]

    @classmethod
    def of(cls, item: Function | _OnDisk, store: DiskStore) -> "_Released":
        """The released form of `item`, which is in `store` if the item was on disk."""
        function = item.load() if isinstance(item, _OnDisk) else item
        values = to_cell_coefficients(function)
        read = (lambda: values) if function is item else store.put(values)
        return cls(function.function_space.ufl_element(), function.dtype, function.name, read)


class _Storage:
    """The `items` behind some handles: functions in any of their forms, and last any `domain`.

    Only a storage with a domain is ever released. It does not refer to its handles, so that it is
    freed with the last of them, and not by a garbage collection that differs between ranks.
    """

    def __init__(self, functions: list[Any], domain: Domain | None = None) -> None:
        self.items = functions
        if domain:
            self.cells, self._comm, self._plan = domain.cells, domain.comm, plan_of(domain)
            self._hold(functions, domain)

    def handles(self) -> list[Handle]:
        """A handle for each item."""
        return [Handle(self, index) for index in range(len(self.items))]

    def load(self, index: int) -> Any:
        """The function or the domain, which then stays in memory. Collective if released."""
        if isinstance(self.items[-1], MeshArrays):
            with guarded(self._comm):
                self._restore()
        if isinstance(item := self.items[index], _OnDisk):
            self.items[index] = item.load()
        return self.items[index]

    def _hold(self, functions: list[Any], domain: Domain) -> None:
        self.items = [*functions, domain]
        release_when_short(self._comm, self._release)

    def _release(self) -> None:
        """Turn all items into plain arrays, without communication."""
        (*functions, domain), store = self.items, DiskStore()
        self.items = [*(_Released.of(one, store) for one in functions), to_arrays(domain)]

    def _restore(self) -> None:
        """Make the domain and the functions again, with every cell on its old rank. Collective."""
        comm, (*released, arrays) = self._comm, self.items
        domain = attach_plan(distribute(comm, arrays, in_place=True), self._plan)
        origin, functions = topology_of(domain).original_cell_index, []
        for (element, dtype), alike in groupby(released, lambda one: (one.element, one.dtype)):
            space = dolfinx.fem.functionspace(domain.mesh, element)
            values = (fetch_rows(comm, one.read_coefficients(), origin) for one in alike)
            functions += from_cell_coefficients(space, values, dtype, "")
        for function, one in zip(functions, released, strict=True):
            function.name = one.name
        self._hold(functions, domain)
