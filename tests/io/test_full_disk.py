"""A disk that fills up leaves no truncated file under a final name, and spoils no earlier one."""

import json
import resource
from contextlib import contextmanager

import pytest
from launch import computed, run

import rtpost
from rtpost import InputError, plot, shapes
from rtpost._cli import main
from rtpost._io.paraview import write_fields
from rtpost._io.report import write_report


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def result():
    return rtpost.solve(rtpost.Problem("square"), tol=1e-4, certify=True)


@pytest.mark.parametrize(
    "write",
    [
        lambda result, folder: rtpost.save(result, folder, overwrite=True),
        write_fields,
        pytest.param(
            lambda result, folder: write_report(result, folder / "report.html"),
            marks=pytest.mark.long,
        ),
        lambda result, folder: plot.mesh(result, path=folder / "mesh.png"),
        pytest.param(
            lambda result, folder: plot.mesh(result, path=folder / "mesh.svg"),
            marks=pytest.mark.long,
        ),
    ],
    ids=["result", "fields", "report", "png", "svg"],
)
def test_the_folder_stays_as_it_was(result, write, tmp_path, no_views):
    for _ in ("empty", "written"):
        before = {path: data for path, data in contents(tmp_path).items() if data}
        with files_up_to(3000), pytest.raises(InputError, match=r"cannot write.*too large"):
            write(result, tmp_path)
        assert {path: data for path, data in contents(tmp_path).items() if data} == before
        write(result, tmp_path)


def test_views_that_do_not_fit_are_left_out(result, tmp_path):
    with files_up_to(60_000), pytest.warns(UserWarning, match="without its report.*too large"):
        rtpost.save(result, tmp_path)
    assert rtpost.load(tmp_path).as_dict() == result.as_dict()
    assert not [*tmp_path.rglob("*report*"), *tmp_path.rglob("*draft*")]


def test_the_result_is_printed_though_it_cannot_be_saved(result, tmp_path, capsys, no_views):
    rtpost.save(result, tmp_path)
    before = contents(tmp_path)
    with files_up_to(3000):
        assert main(["solve", "l-shape", "--json", "--out", str(tmp_path), "--overwrite"]) == 2
    output, errors = capsys.readouterr()
    assert json.loads(output)["converged"]
    assert "error: cannot write to" in errors
    assert contents(tmp_path) == before


def test_one_rank_that_cannot_write_spoils_nothing(tmp_path):
    source = f"""
    from pathlib import Path
    from patching import substitute
    from test_full_disk import contents, files_up_to, write_fields, write_report
    comm, folder, answer = MPI.COMM_WORLD, Path({str(tmp_path)!r}), []
    first, second = (rtpost.solve(rtpost.Problem(rtpost.shapes.square(n)), tol=0.1) for n in (4, 5))
    substitute(write_report, lambda result, path: None)
    rtpost.save(first, folder)
    comm.barrier()
    before = contents(folder)
    for write in (write_fields, lambda *given: rtpost.save(*given, overwrite=True)):
        try:
            with files_up_to(500 if comm.rank else 10**9):
                write(second, folder)
        except rtpost.InputError:
            comm.barrier()
            answer.append(contents(folder) == before)
    """
    assert computed(source, ranks=2) == [True, True]


def test_a_link_is_written_through(result, tmp_path):
    (tmp_path / "link.png").symlink_to(tmp_path / "mesh.png")
    plot.mesh(result, path=tmp_path / "link.png")
    assert (tmp_path / "mesh.png").read_bytes().startswith(b"\x89PNG")


def test_a_full_log_does_not_end_the_solve():
    source = "import os, sys, rtpost_command\nos.dup2(os.open('/dev/full', os.O_WRONLY), 2)\n"
    finished = run("-c", source + "sys.exit(rtpost_command.main())", "solve", "square", "--json")
    assert finished.returncode == 0
    assert json.loads(finished.stdout)["converged"]


@pytest.mark.parametrize("size", [100, 5000], ids=["question", "answer"])
def test_no_room_for_the_messages_of_gmsh(size):
    with files_up_to(size), pytest.raises(rtpost.SolverError, match=r"temporary file.*TMPDIR"):
        shapes.polygon([(0, 0), (1, 0), (0, 1)], n=30)
