"""A long window keeps the functions of one slice in memory, and the others on disk."""

import gc
import os
import tempfile
import tracemalloc

import numpy as np
import pytest
from launch import computed
from problems import in_short_slices

import rtpost
from rtpost._mesh.functions.storage import DiskStore


def test_arrays_come_back_and_the_file_goes_with_the_last_of_them():
    arrays = [np.arange(6.0).reshape(2, 3).T, np.zeros((2, 0)), np.arange(5000) * 1j]
    gc.collect()
    before, store = len(os.listdir("/dev/fd")), DiskStore()
    fetchers = [store.put(array) for array in arrays]
    del store
    assert len(os.listdir("/dev/fd")) == before + 1
    for array, fetched in zip(arrays, [fetch().copy() for fetch in fetchers], strict=True):
        np.testing.assert_array_equal(fetched, array, strict=True)
    del fetchers
    assert len(os.listdir("/dev/fd")) == before


def test_the_memory_of_a_solve_does_not_grow_with_the_slices():
    def peak(count):
        tracemalloc.start()
        try:
            in_short_slices(count, bounds=False)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    in_short_slices(1)  # fills the caches of tables
    assert peak(150) < 1.3 * peak(50)


@pytest.mark.complex_build
@pytest.mark.parametrize("options", [{}, {"element": "lagrange", "order": 2, "bounds": False}])
def test_a_full_disk_changes_nothing(options, monkeypatch, tmp_path):
    on_disk = in_short_slices(30, **options)
    (tmp_path / "file").touch()
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: (tmp_path / "file").open("rb", 0))
    for one, other in zip(on_disk.modes, in_short_slices(30, **options).modes, strict=True):
        assert (one.eigenfunction.name, one.flux.name) == (f"p_{one.index}", f"u_{one.index}")
        assert one.flux.x.array == pytest.approx(other.flux.x.array, abs=1e-7)
        assert one.eigenfunction.x.array == pytest.approx(other.eigenfunction.x.array, abs=1e-7)


def test_a_function_keeps_what_the_user_does_to_it_and_is_saved(tmp_path, no_views):
    result, points = in_short_slices(30), [[0.21, 0.32]]
    before = np.array([mode(points) for mode in result.modes[:2]])
    result.modes[0].eigenfunction.x.array[:] *= -1
    rtpost.save(result, tmp_path / "out")
    after = np.array([mode(points) for mode in rtpost.load(tmp_path / "out").modes[:2]])
    assert after == pytest.approx(before * [[-1], [1]])


@pytest.mark.long
def test_one_rank_alone_may_look_at_a_function():
    source = """
        from problems import in_short_slices
        mode = in_short_slices(30).modes[0]
        if MPI.COMM_WORLD.rank == 1:
            assert mode.eigenfunction.x.array.any()
        MPI.COMM_WORLD.barrier()
        answer = mode([[0.65, 0.5]])
    """
    assert computed(source, ranks=2) == pytest.approx([2 / np.sqrt(1.3)], rel=1e-7)


@pytest.mark.long
def test_a_function_is_fetched_once_also_in_a_result_so_far():
    so_far = []
    result = in_short_slices(30, certify=True, on_step=so_far.append)
    for mode in (so_far[0].modes[0], result.modes[0]):
        assert mode.eigenfunction is mode.eigenfunction
