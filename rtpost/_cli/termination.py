"""C++'s last resort, which DOLFINx reaches if memory runs out where no exception may pass."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import dolfinx


@contextmanager
def on_fatal_bad_alloc(last_act: Callable[[], object]) -> Iterator[None]:
    """Within the block, call `last_act` before an uncaught `std::bad_alloc` aborts the process."""
    runtime = ctypes.PyDLL(dolfinx.cpp.__file__)
    set_terminate = runtime["_ZSt13set_terminatePFvvE"]
    set_terminate.argtypes, set_terminate.restype = [ctypes.c_void_p], ctypes.c_void_p
    exception_type = runtime["__cxa_current_exception_type"]
    exception_type.restype = ctypes.POINTER(ctypes.c_char_p)  # its name is its second entry

    @ctypes.CFUNCTYPE(None)
    def terminate() -> None:
        if (kind := exception_type()) and kind[1] == b"St9bad_alloc":
            last_act()
        ctypes.CFUNCTYPE(None)(before)()

    before = set_terminate(terminate)
    try:
        yield
    finally:
        set_terminate(before)
