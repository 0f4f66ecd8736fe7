"""A sweep may keep more results than MPI has communicators for."""

import gc
from contextlib import contextmanager, suppress

from mpi4py import MPI

import numpy as np
import pytest
from builds import COMPLEX_BUILD
from launch import OPEN_MPI, ROOT, computed
from problems import in_short_slices

import rtpost
from rtpost import Problem, shapes

ROUGH = {"tol": 1e-2, "order": 2}
pytestmark = pytest.mark.skipif(OPEN_MPI, reason="it has many more communicators")


@contextmanager
def communicators_left(count):
    """As after a long sweep."""
    gc.collect()
    taken = []
    with suppress(MPI.Exception):
        while True:
            taken.append(MPI.COMM_SELF.Dup())
    for _ in range(count):
        taken.pop().Free()
    try:
        yield
    finally:
        for one in taken:
            one.Free()


def rectangles(count):
    widths = 1 + np.arange(count) / count
    return widths, [rtpost.solve(Problem(shapes.rectangle([a, 1])), **ROUGH) for a in widths]


def assert_are_their_modes(widths, results):
    for width, result in zip(widths, results, strict=True):
        assert result.modes[0]([width / 2, 0.5]) == pytest.approx(2 / width**0.5, rel=5e-3)


def results_of_all_kinds():
    yield rtpost.solve(Problem("disk"), count=2, **ROUGH)
    yield rtpost.solve(Problem("cube"), element="bdm", **ROUGH)
    yield rtpost.solve(Problem(shapes.interval(1)), element="lagrange", **ROUGH)
    yield rtpost.solve(Problem("square", b=["9*y", "-9*x"]), count=3, **ROUGH)
    yield rtpost.solve(Problem("square"), between=[1, 2], **ROUGH)
    yield rtpost.solve(Problem(ROOT / "meshes/cavity.msh"), adapt=False, **ROUGH)
    bloch = [1.0 if COMPLEX_BUILD else np.pi, 0]
    yield from rtpost.bands(Problem("square", boundary="periodic", c=1), [[0, 0], bloch], **ROUGH)
    yield in_short_slices(30, bounds=False)


def fingerprint(result):
    points = np.random.default_rng(1).uniform(0.1, 0.5, (5, result.domain.dim))
    functions = [one for mode in result.modes for one in (mode.eigenfunction, mode.flux)]
    functions.append(result.indicators)
    assert all(one.function_space.mesh is result.domain.mesh for one in functions)
    names = [one.name for one in functions], result.domain.regions, result.domain.boundaries
    return names, np.concatenate([rtpost.evaluate(one, points).ravel() for one in functions])


def check_results_outlive_their_communicators():
    results = list(results_of_all_kinds())
    meshes = [id(result.domain.mesh) for result in results]
    before = [fingerprint(result) for result in results]
    lone_mode = rtpost.solve(Problem("square"), **ROUGH).modes[0]
    with communicators_left(280):
        widths, sweep = rectangles(40)  # they would need 320 on one rank
        if MPI.COMM_WORLD.rank == 0:  # the numbers need no other rank
            assert all(str(result) and result.cells for result in results)
        assert_are_their_modes(widths, sweep)
    assert lone_mode([0.5, 0.5]) == pytest.approx(2, rel=5e-3)
    for result, (names, values) in zip(results, before, strict=True):
        assert fingerprint(result)[0] == names
        assert fingerprint(result)[1] == pytest.approx(values, rel=1e-9, abs=1e-12)
    assert meshes != [id(result.domain.mesh) for result in results]
    disk = rtpost.solve(Problem(results[0].domain), tol=1e-9)  # it still follows the circle
    assert disk.lower[0] < 5.783185962946784 < disk.upper[0]


@pytest.mark.complex_build
def test_results_outlive_their_communicators():
    check_results_outlive_their_communicators()


@pytest.mark.long
def test_results_outlive_their_communicators_on_two_ranks():
    source = """
        from test_communicators import check_results_outlive_their_communicators
        answer = check_results_outlive_their_communicators()
    """
    assert computed(source, ranks=2) is None


@pytest.mark.long
def test_results_of_steps_give_up_their_communicators_too():
    steps = []
    options = {"order": 0, "theta": 0.01, "max_unknowns": 1600, "bounds": False}
    with communicators_left(200):
        result = rtpost.solve(Problem("l-shape"), on_step=steps.append, **options)
        assert len(steps) > 30  # they would need 240
        for step in steps:
            assert step.modes[0]([-0.3, 0.3]) == pytest.approx(result.modes[0]([-0.3, 0.3]), 0.2)


def test_problems_that_take_them_all_get_an_error():
    with communicators_left(100), pytest.raises(rtpost.SolverError, match="keep only the results"):
        [Problem(shapes.square()) for _ in range(1000)]


@pytest.mark.long
def test_a_thousand_results():
    assert_are_their_modes(*rectangles(1000))
