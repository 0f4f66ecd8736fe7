"""The examples in the README and the manual run, print what is shown, and link to what exists."""

import re
import shlex
import shutil

import pytest
from builds import COMPLEX_ONLY
from launch import ROOT

import rtpost
from rtpost._cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
JOBS = sorted((ROOT / "docs/jobs").glob("*.md"))


def all_blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def blocks(page, language):
    return [text for kind, text in all_blocks(page) if kind == language]


def pages_with(language, slow):
    """The pages that have blocks in `language`, as parameters. The page named `slow` is long."""
    return [
        pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.name == slow))
        for page in PAGES
        if blocks(page, language)
    ]


def job(page):
    """A page of docs/jobs as a parameter, marked for its build and its time."""
    marks = [*COMPLEX_ONLY] * ("make complex" in page.read_text())
    marks += [pytest.mark.long] * (page.name in ("room.md", "waveguide.md"))
    return pytest.param(page, id=page.name, marks=marks)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    shutil.copytree(ROOT / "demos" / "problems", tmp_path / "demos" / "problems")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", pages_with("python", slow="pictures.md"))
def test_python_examples_run(page, scratch):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("page", pages_with("toml", slow="coefficients.md"))
def test_problem_files_solve(page, scratch):
    for block in blocks(page, "toml"):
        (scratch / "example.toml").write_text(block)
        example = rtpost.read_problem("example.toml")
        assert rtpost.solve(example.problem, **example.options).converged


def assert_shows(printed, shown):
    """The lines with numbers of five digits or more agree. The other digits vary with the mesh."""

    def numbers(text):
        return [float(one) for one in re.findall(r"-?(?=[\d.]{6})\d+\.\d+\b(?!e)", text)]

    assert numbers(shown)
    assert numbers(printed) == pytest.approx(numbers(shown), rel=1e-4)
    for verdict in re.findall(
        r"^Tolerance .*|none is missing|(?:not )?guided", shown, re.MULTILINE
    ):
        assert verdict in printed


@pytest.mark.parametrize("page", [job(page) for page in JOBS])
def test_a_job_goes_as_its_page_says(page, scratch, capsys):
    names, printed = {}, ""
    for kind, text in all_blocks(page):
        if kind in ("toml", "geo"):
            (scratch / text.split()[1]).write_text(text)  # its first line names it
        elif kind == "sh" and text.startswith("rtpost"):
            assert main(shlex.split(text)[1:]) == 0
        elif kind == "python":
            exec(compile(text, page.name, "exec"), names)
        elif kind == "text":
            assert_shows(printed, text)
        printed = capsys.readouterr().out


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, *JOBS, ROOT / "demos/README.md"], ids=lambda p: p.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
