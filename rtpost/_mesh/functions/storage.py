"""Arrays and functions that wait on disk, so that memory need hold only one slice of the modes."""

import os
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import IO, Any

import dolfinx
import numpy as np

from rtpost._mesh.distribution import distribute, to_arrays
from rtpost._mesh.domain import Domain, plan_of, topology_of, with_plan
from rtpost._mesh.functions.cell_coefficients import from_cell_coefficients, to_cell_coefficients
from rtpost._mesh.layout import MeshArrays
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import fetch_rows, release_when_short


class DiskStore:
    """A temporary file without a name. It goes when nothing can fetch from it any more."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    def put(self, array: np.ndarray) -> Callable[[], np.ndarray]:
        """What fetches `array`. That stays in memory if the disk has no room for it."""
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
        return partial(self._fetch, start, array.dtype, array.shape)

    def _fetch(self, start: int, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        # A map needs no file position, which threads and forked processes would share.
        assert self._file
        return np.asarray(np.memmap(self._file, dtype, "r", start, shape))


@dataclass(frozen=True)
class ShelvedFunction:
    """All that it takes to make a function again, without communication."""

    blank: dolfinx.fem.Function
    name: str
    values: Callable[[], np.ndarray]

    def fetched(self) -> dolfinx.fem.Function:
        """The function."""
        function = self.blank.copy()
        function.name, function.x.array[:] = self.name, self.values()
        return function


"""The mesh and the functions of a result, which turn into arrays if communicators run short."""


@dataclass(frozen=True)
class _PackedFunction:
    element: Any
    dtype: np.dtype
    name: str
    by_cell: Callable[[], np.ndarray]

    @classmethod
    def of(
        cls, kept: dolfinx.fem.Function | ShelvedFunction, shelf: DiskStore
    ) -> "_PackedFunction":
        function = kept.fetched() if isinstance(kept, ShelvedFunction) else kept
        values = to_cell_coefficients(function)
        by_cell = (lambda: values) if function is kept else shelf.put(values)
        return cls(function.function_space.ufl_element(), function.dtype, function.name, by_cell)


class Holdings:
    """A domain and functions on it. Once they are packed, the next use of any is collective."""

    def __init__(
        self, domain: Domain, functions: list[dolfinx.fem.Function | ShelvedFunction]
    ) -> None:
        self.cells, self._comm, self._plan = domain.cells, domain.comm, plan_of(domain)
        self._hold(domain, functions)

    def domain(self) -> Domain:
        """The domain."""
        if self._domain is None:
            with guarded(self._comm):
                return self._unpack()
        return self._domain

    def function(self, place: int) -> dolfinx.fem.Function:
        """One of the functions. A shelved one is fetched, and then stays in memory."""
        self.domain()
        if isinstance(function := self._functions[place], ShelvedFunction):
            self._functions[place] = function.fetched()
        return self._functions[place]

    def _hold(self, domain: Domain, functions: list[Any]) -> None:
        self._domain: Domain | None = domain
        self._functions = functions
        self._packed: tuple[MeshArrays, list[_PackedFunction]] | None = None
        release_when_short(self._comm, self._pack)

    def _pack(self) -> None:
        assert self._domain
        shelf = DiskStore()
        functions = [_PackedFunction.of(function, shelf) for function in self._functions]
        self._packed, self._domain, self._functions = (to_arrays(self._domain), functions), None, []

    def _unpack(self) -> Domain:
        assert self._packed
        comm, (arrays, packed) = self._comm, self._packed
        domain = with_plan(distribute(comm, arrays, in_place=True), self._plan)
        origin, functions = topology_of(domain).original_cell_index, []
        for (element, dtype), alike in groupby(packed, lambda one: (one.element, one.dtype)):
            space = dolfinx.fem.functionspace(domain.mesh, element)
            values = (fetch_rows(comm, one.by_cell(), origin) for one in alike)
            functions += from_cell_coefficients(space, values, dtype, "")
        for function, one in zip(functions, packed, strict=True):
            function.name = one.name
        self._hold(domain, functions)
        return domain


@dataclass(frozen=True)
class Held:
    """Stands for a function of `holdings`, or without a `place` for their domain."""

    holdings: Holdings
    place: int | None = None

    def fetched(self) -> Any:
        """What this stands for."""
        return self.holdings.domain() if self.place is None else self.holdings.function(self.place)
