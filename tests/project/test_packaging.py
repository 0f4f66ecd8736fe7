"""The package as others get it: built, installed outside the checkout, and run there."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
from launch import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
L_SHAPE = 9.6397238440219


def run(*command, cwd):
    # Nothing may lead back to the checkout: not Python's path, nor the variables of a git hook.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "GIT_"))}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of the working tree's package, uncommitted changes included."""
    source = tmp_path_factory.mktemp("source")
    for name in ("rtpost", "rtpost_checker"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore", "rtpost_command.py"):
        shutil.copy(ROOT / name, source)
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    settings = ["-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    run("git", *settings, "commit", "-m", "Snapshot", cwd=source)
    return source


@pytest.fixture(scope="module")
def wheel(source):
    """Built by way of the source distribution, so that both have to be complete."""
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    (wheel,) = source.glob("dist/*.whl")
    return wheel


def test_wheel_holds_the_whole_package_and_nothing_else(source, wheel):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == set(run("git", "ls-files", "rtpost*", cwd=source).splitlines())
    assert "rtpost/py.typed" in packed


@pytest.mark.long
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installs_elsewhere_and_solves_the_l_shape(route, source, wheel, tmp_path):
    url = wheel.as_uri() if route == "wheel" else f"git+{source.as_uri()}"
    shutil.copy(ROOT / "requirements/real.txt", tmp_path)
    uv = (sys.executable, "-m", "uv")
    run(*uv, "venv", "--python", sys.executable, "env", cwd=tmp_path)
    install = ("pip", "install", "--python", "env/bin/python", "--constraint", "real.txt")
    run(*uv, *install, f"rtpost[real] @ {url}", cwd=tmp_path)

    proof = ["--certify", "--out", "out"] * (route == "wheel")
    output = run(
        "env/bin/rtpost", "solve", "l-shape", "--tol", "1e-6", "--json", *proof, cwd=tmp_path
    )
    assert json.loads(output)["modes"][0]["eigenvalue"] == pytest.approx(L_SHAPE, rel=1e-6)
    assert not proof or "<= lambda_1 <=" in run("env/bin/rtpost", "verify", "out", cwd=tmp_path)


def test_plain_install_leaves_an_existing_stack_alone():
    """Even a version bound on NumPy could replace the one that the stack was compiled for."""
    assert set(PROJECT["dependencies"]) <= {
        "matplotlib",
        "meshio",
        "numpy",
        "scipy",
        "shapely",
        "threadpoolctl",
    }


def test_citation_has_the_current_version():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"version: {PROJECT['version']}" in citation.splitlines()
