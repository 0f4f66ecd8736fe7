"""Injecting faults and settings into rtpost, without naming the modules that they reach.

A test imports the function that it replaces, as any caller does. The replacement then takes effect
wherever rtpost has imported that function, so that moving a caller breaks no test.
"""

import sys
from contextlib import contextmanager
from itertools import count
from unittest import mock

# rtpost starts MPI, which PETSc needs in a child process that imports this first.
import rtpost  # noqa: F401

# isort: split
from petsc4py import PETSc


def _loaded_modules():
    return [module for name, module in [*sys.modules.items()] if name.split(".")[0] == "rtpost"]


def substitute(original, stand_in):
    """Put `stand_in` in the place of the function or class `original`, in all of rtpost."""
    places = [
        (module, name)
        for module in _loaded_modules()
        for name, value in vars(module).items()
        if value is original
    ]
    assert places, f"no module of rtpost has {original}"
    for module, name in places:
        setattr(module, name, stand_in)


@contextmanager
def substituted(original, stand_in):
    """`substitute` within a block. It is undone also in modules that were loaded meanwhile."""
    substitute(original, stand_in)
    try:
        yield
    finally:
        substitute(stand_in, original)


def preceded(function, action, call=None):
    """A stand-in that runs `action()` before `function`: each time, or at one `call`, from 1."""
    calls = count(1)

    def stand_in(*arguments, **keywords):
        if call in (None, next(calls)):
            action()
        return function(*arguments, **keywords)

    return stand_in


def short_slices():
    """A context in which a window is cut into slices of at most 25 modes."""
    return mock.patch("rtpost._adapt.tuning.SLICE_SIZE", 25)


def prefer_multigrid(monkeypatch):
    """Until the end of the test, 3D systems are iterated and not factored, as on a large mesh."""
    monkeypatch.setattr("rtpost._scalar.batched.source_solver.FACTOR_PER_SOLVE", 0)


@contextmanager
def petsc_options(prefix, options):
    """Within the block, PETSc's database has these `options`, as if a user had set them."""
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]
