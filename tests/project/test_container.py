"""The container's entry script, run against stand-ins, and the files that describe the image."""

import os
import re
import subprocess
from pathlib import Path

import pytest
from launch import ROOT


@pytest.fixture
def enter(tmp_path):
    """Run the entry script where rtpost, mpirun and jupyter only print how they were called."""
    for name in ("rtpost", "mpirun", "jupyter"):
        (tmp_path / name).write_text(f'#!/bin/sh\nprintf "%s\\n" "$PETSC_ARCH" {name} "$@"\n')
        (tmp_path / name).chmod(0o755)
    # Like the image's own: found on PATH, and extending variables that may be unset.
    (tmp_path / "dolfinx-complex-mode").write_text(
        "export PETSC_ARCH=complex CMAKE_PREFIX_PATH=/complex:$CMAKE_PREFIX_PATH\n"
    )

    def run(*arguments, home=tmp_path):
        environment = {
            "PATH": f"{tmp_path}:{os.environ['PATH']}",
            "HOME": str(home),
            "TMPDIR": str(tmp_path),
            "PETSC_ARCH": "real",
        }
        command = ["bash", ROOT / "docker/entrypoint.sh", *arguments]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    return run


@pytest.mark.parametrize(
    ("arguments", "called"),
    [
        ([], ["real", "rtpost", "--help"]),
        (["--version"], ["real", "rtpost", "--version"]),
        (["solve", "my drum.toml"], ["real", "rtpost", "solve", "my drum.toml"]),
        (["verify", "out"], ["real", "rtpost", "verify", "out"]),
        (["mpirun", "-n", "2", "rtpost"], ["real", "mpirun", "-n", "2", "rtpost"]),
        (["complex"], ["complex", "rtpost", "--help"]),
        (["complex", "info"], ["complex", "rtpost", "info"]),
        (["complex", "mpirun", "rtpost"], ["complex", "mpirun", "rtpost"]),
    ],
)
def test_commands_reach_the_right_program_and_build(enter, arguments, called):
    assert enter(*arguments).stdout.splitlines() == called


def test_lab_leaves_the_token_on(enter):
    called = enter("lab", "demos/tour.ipynb").stdout.split()
    assert called[1:3] == ["jupyter", "lab"]
    assert called[-1] == "demos/tour.ipynb"
    assert {option.split("=")[0] for option in called[3:-1]} == {"--ip", "--port", "--no-browser"}


def test_exit_status_is_passed_on(enter):
    assert enter("sh", "-c", "exit 3").returncode == 3


def test_only_a_user_without_a_home_is_given_one(enter, tmp_path):
    assert enter("printenv", "HOME").stdout.strip() == str(tmp_path)
    for home in ("/", tmp_path / "absent"):
        given = Path(enter("printenv", "HOME", home=home).stdout.strip())
        assert given.is_dir()
        assert given.parent == tmp_path


def instructions(keyword):
    return re.findall(rf"^{keyword} (.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)


def test_everything_copied_is_in_the_build_context():
    sources = [source for line in instructions("COPY") for source in line.split()[:-1]]
    admitted = (ROOT / ".dockerignore").read_text().split()
    assert "rtpost" in sources
    assert [source for source in sources if not (ROOT / source).exists()] == []
    assert [source for source in sources if f"!{source.split('/')[0]}" not in admitted] == []


def test_image_and_conda_have_what_the_wheels_extras_bring():
    dockerfile = re.sub(r"#.*|--only-binary \S+", "", (ROOT / "Dockerfile").read_text())
    assert {"h5py", "proofs"} <= set(re.findall(r"\w+", dockerfile))
    assert {"h5py", "gmsh", "flint"} <= set(
        re.findall(r"\w+", (ROOT / "environment.yml").read_text())
    )


def test_image_runs_as_an_ordinary_user():
    user = instructions("USER")[-1]
    assert any(re.search(rf"useradd [^&]* {user}\b", line) for line in instructions("RUN"))


def test_docs_publish_ports_on_loopback_only():
    ports = re.findall(r"docker run .*-p (\S+)", (ROOT / "docs/installing.md").read_text())
    assert set(ports) == {"127.0.0.1:8888:8888"}


def test_image_and_conda_have_the_locked_dolfinx_series():
    lock = (ROOT / "requirements/real.txt").read_text()
    series = re.search(r"dolfinx-solver-real==(\d+\.\d+)", lock)[1]
    assert instructions("FROM")[0].startswith(f"dolfinx/dolfinx:v{series}.")
    assert f"fenics-dolfinx={series}.*" in (ROOT / "environment.yml").read_text()
