"""The set-up scripts, run on small stand-ins for the packages and the machine."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from launch import ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PYTHON = Path(sys.executable).resolve()


def run(*command, **environment):
    environment = {key: str(value) for key, value in environment.items()}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def write_script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def tools(tmp_path):
    """A directory for PATH that has no Python, compiler or package manager."""
    tools = tmp_path / "tools"
    tools.mkdir()
    (tools / "bash").symlink_to(shutil.which("bash"))
    (tools / "cat").symlink_to(shutil.which("cat"))
    write_script(tools / "id", "echo 1000")
    return tools


def find_python(tools, **environment):
    return run(ROOT / "scripts/find-python.sh", PATH=tools, HOME=tools.parent, **environment)


def write_python(path, minor):
    """An interpreter that claims to be Python 3.minor, installed at `path`."""
    claim = f"import sys, sysconfig; sysconfig.get_config_vars(); sys.version_info = (3, {minor})"
    write_script(path, f'exec "{PYTHON}" -c "{claim}; sys.executable = \'$0\'\n$2"')


@pytest.mark.parametrize(
    "place",
    [
        "tools/python3.12",
        ".pyenv/versions/3.12.1/bin/python3",
        ".local/share/uv/python/cpython-3.12.1/bin/python3",
    ],
)
def test_python_is_found_behind_an_old_default(tools, tmp_path, place):
    write_python(tools / "python3", 11)
    write_script(tools / "python3.10", "exit 127")  # a pyenv shim for an inactive version
    write_python(tmp_path / place, 12)
    assert find_python(tools).stdout.strip() == str(tmp_path / place)


def test_a_python_newer_than_the_locks_is_the_last_resort(tools):
    write_python(tools / "python3", 30)
    assert find_python(tools).stdout.strip() == str(tools / "python3")
    write_python(tools / "python3.13", 13)
    assert find_python(tools).stdout.strip() == str(tools / "python3.13")


def test_without_python_the_cure_is_named(tools):
    write_python(tools / "python3", 11)
    done = find_python(tools)
    assert (done.returncode, done.stdout) == (1, "")
    assert "pyenv install 3.12" in done.stderr


def test_a_chosen_python_is_never_replaced_silently(tools):
    write_python(tools / "python3", 12)
    write_python(tools / "old", 11)
    done = find_python(tools, PYTHON="old")
    assert (done.returncode, done.stdout) == (1, "")
    assert "PYTHON=old" in done.stderr


@pytest.fixture
def check_system(tools):
    """Check a machine that lacks the compiler, and libGLU until the file `glu` exists."""
    python = tools / "python3"
    write_script(python, f'[ "$3" != libGLU.so.1 ] || [ -e "{tools}/glu" ]')
    script = ROOT / "scripts/system-packages.sh"
    return lambda need="compiler": run(script, python, need, PATH=tools, CC="cc")


def test_only_those_who_compile_need_a_compiler(tools, check_system):
    (tools / "glu").touch()
    assert (check_system("").returncode, check_system("compiler").returncode) == (0, 1)


@pytest.mark.parametrize(
    ("system", "libc"),
    [
        ("Darwin arm64", "exit 1"),
        ("Linux aarch64", "echo glibc 2.39"),
        ("Linux x86_64", "echo glibc 2.28"),
    ],
)
def test_another_platform_is_sent_to_conda_before_anything_else(tools, system, libc):
    (tools / "dirname").symlink_to(shutil.which("dirname"))
    write_script(tools / "uname", f"echo {system}")
    write_script(tools / "getconf", libc)
    done = run(ROOT / "scripts/setup.sh", "real", PATH=tools)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 2)
    assert "use conda or the container" in done.stderr


def test_python_is_found_without_the_builtins_that_macos_lacks(tools):
    write_python(tools / "python3", 12)
    (tools / "bash-3.2").write_text("enable -n mapfile readarray")
    done = find_python(tools, BASH_ENV=tools / "bash-3.2")
    assert (done.stdout.strip(), done.stderr) == (str(tools / "python3"), "")


@pytest.mark.parametrize(
    ("manager", "cure"),
    [
        ("apt-get", "sudo apt-get install build-essential libglu1-mesa\n"),
        ("dnf", "sudo dnf install gcc mesa-libGLU\n"),
    ],
)
def test_an_ordinary_user_is_told_what_to_install(tools, check_system, manager, cure):
    write_script(tools / manager, f': > "{tools}/called"')
    done = check_system()
    assert done.returncode == 1
    assert cure in done.stderr
    assert not (tools / "called").exists()


def test_root_installs_what_is_missing_and_checks_again(tools, check_system):
    write_script(tools / "id", "echo 0")
    write_script(tools / "cc", "exit 0")
    write_script(tools / "apt-get", "exit 100")
    assert check_system().returncode == 1
    write_script(tools / "apt-get", f'case "$*" in install*libglu1-mesa) : > "{tools}/glu"; esac')
    assert check_system().returncode == 0


def write_wheel(directory, version):
    info = f"sample-{version}.dist-info"
    with zipfile.ZipFile(directory / f"sample-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr("sample.py", f"print({version})")
        wheel.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: sample\nVersion: {version}"
        )
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr(f"{info}/RECORD", "sample.py,,")


@pytest.mark.long
def test_environment_follows_its_lock(tmp_path):
    clone = tmp_path / "a clone"
    shutil.copytree(ROOT / "scripts", clone / "scripts")
    write_script(clone / "scripts/system-packages.sh", "exit 0")
    (clone / "requirements").mkdir()
    write_wheel(tmp_path, 1)
    write_wheel(tmp_path, 2)

    def set_up(version):
        (clone / "requirements/peers.txt").write_text(f"sample=={version}\n")
        offline = {"PIP_CONFIG_FILE": os.devnull, "PIP_NO_INDEX": 1, "PIP_FIND_LINKS": tmp_path}
        script = clone / "scripts/setup.sh"
        return run(script, "peers", PATH=os.environ["PATH"], PYTHON=PYTHON, **offline)

    def installed():
        return run(clone / ".venv/peers/bin/python", "-m", "sample").stdout.strip()

    assert "Creating" in set_up(1).stderr
    assert installed() == "1"

    again = set_up(1)
    assert (again.returncode, again.stderr) == (0, "")

    assert "Creating" not in set_up(2).stderr
    assert installed() == "2"

    # An install that stopped midway may have damaged what was there.
    assert set_up(3).returncode != 0
    next(clone.glob(".venv/peers/lib/*/site-packages/sample.py")).unlink()
    assert set_up(2).returncode == 0
    assert installed() == "2"

    clone = clone.rename(tmp_path / "moved")
    assert set_up(2).returncode == 0
    assert run(clone / ".venv/peers/bin/pip", "--version").returncode == 0


def pins(name):
    """A lock's versions. Anything but `name==version`, such as a URL or an option, fails."""
    lines = (ROOT / f"requirements/{name}.txt").read_text().splitlines()
    return dict(line.split("==") for line in lines)


@pytest.mark.parametrize("name", ["real", "complex", "dev", "lab", "peers"])
def test_locks_satisfy_pyproject(name):
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project, groups = settings["project"], settings["dependency-groups"]
    wanted = groups.get(name) or project["dependencies"] + project["optional-dependencies"][name]
    for requirement in map(Requirement, wanted):
        version = pins(name).get(canonicalize_name(requirement.name))
        assert version, f"{requirement} is not locked: run `make lock`"
        assert version in requirement.specifier, f"{requirement} is not met: run `make lock`"


def test_locks_that_share_an_environment_agree():
    versions = {}
    for name in ("real", "complex", "dev", "lab"):
        for package, version in pins(name).items():
            assert versions.setdefault(package, version) == version, package
