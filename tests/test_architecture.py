"""Imports run one way, the loop knows no equation, and the code and the manual name each other."""

import ast
import re
import sys
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter

import pytest
from launch import ROOT

import rtpost
from rtpost._adapt.refinement.marking import RULES
from rtpost._runtime.limits import MARKINGS

PACKAGE = ROOT / "rtpost"
# Each imports only those before it.
LAYERS = [
    *["_runtime", "_linalg", "_mesh", "_geometry", "shapes", "_coefficients", "_adapt"],
    *["_scalar", "_api", "plot", "_io", "_cli", "__init__", "__main__"],
]
# Names that only the modules of the second pattern may import.
RESTRICTED = {
    r"_scalar\.batched\.[a-z_]+\.": r"_scalar\.(batched|verification)\b",
    r"_scalar\.ufl\b": r"_scalar\.(ufl\b|adaptive\.options)|__init__",
    r"_coefficients\.(?!formula\.)": r"_coefficients|_scalar",
}
SOURCES = sorted(PACKAGE.rglob("*.py"))


def placed(name):
    """A dotted name within rtpost. The public module `forms` is a part of the UFL engine."""
    return re.sub(r"^forms\b", "_scalar.ufl.forms", name)


def module_name(path):
    return placed(".".join(path.relative_to(PACKAGE).with_suffix("").parts))


@cache
def tree(path):
    return ast.parse(path.read_text())


def imports(path, *, for_types=True):
    """The dotted names that a module imports from rtpost, if wanted also those for annotations."""
    nodes = [*tree(path).body]
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "rtpost":
            yield from (placed(f"{node.module}.{a.name}".partition(".")[2]) for a in node.names)
        elif for_types or not ast.unparse(node).startswith("if TYPE_CHECKING"):
            nodes += ast.iter_child_nodes(node)


def test_a_layer_imports_only_those_before_it():
    """So the linear algebra, the loop, the windows and the results know no equation."""
    for path in SOURCES:
        allowed = {*LAYERS[: LAYERS.index(module_name(path).split(".")[0]) + 1], "__version__"}
        assert {name.split(".")[0] for name in imports(path)} <= allowed, path


def test_within_each_package_the_parts_import_one_way():
    graphs = defaultdict(lambda: defaultdict(set))
    for path in SOURCES:
        own = module_name(path).split(".")
        for other in (name.split(".") for name in imports(path, for_types=False)):
            depth = next((i for i, (a, b) in enumerate(zip(own, other)) if a != b), 0)  # noqa: B905
            if depth:
                graphs[tuple(own[:depth])][own[depth]].add(other[depth])
    assert ("_scalar",) in graphs
    for graph in graphs.values():
        TopologicalSorter(graph).prepare()  # raises if there is a cycle


@pytest.mark.parametrize(("names", "importers"), RESTRICTED.items())
def test_engines_and_coefficients_stay_behind_their_interfaces(names, importers):
    users = [module_name(p) for p in SOURCES if any(re.match(names, name) for name in imports(p))]
    assert users
    assert [user for user in users if not re.match(importers, user)] == []


def test_a_package_uses_only_its_own_private_names():
    used, own = defaultdict(set), defaultdict(set)
    for path in SOURCES:
        package = module_name(path).split(".")[0]
        for node in ast.walk(tree(path)):
            if isinstance(node, ast.Attribute):
                stored = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
                (own if stored else used)[package].add(node.attr)
            elif isinstance(node, ast.ClassDef):
                own[package] |= {n.name for n in node.body if isinstance(n, ast.FunctionDef)}
                own[package] |= {n.target.id for n in node.body if isinstance(n, ast.AnnAssign)}
        used[package] |= {name.rpartition(".")[2] for name in imports(path) if name.count(".") > 1}
    for package, names in used.items():
        assert not {name for name in names - own[package] if re.match("_[a-zA-Z]", name)}, package


def test_the_checker_imports_only_numpy_and_flint():
    for path in (ROOT / "rtpost_checker").glob("*.py"):
        for node in ast.walk(tree(path)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                tops = {name.split(".")[0] for name in names} - sys.stdlib_module_names
                assert tops <= {"numpy", "flint", "rtpost_checker"}, path


def test_each_package_names_its_parts():
    for path in PACKAGE.glob("*/**/__init__.py"):
        words = set(re.findall(r"\w+", ast.get_docstring(tree(path))))
        parts = {p.stem for p in path.parent.glob("*.py")} - {"__init__"}
        parts |= {p.parent.name for p in path.parent.glob("*/__init__.py")}
        assert parts <= words, path


def test_the_sections_of_the_manual_that_the_code_names_exist():
    pattern = r"docs/([\w/-]+\.md)(?:#([\w-]+))?"
    cited = {found for path in SOURCES for found in re.findall(pattern, path.read_text())}
    assert ("bounds.md", "lower-bounds") in cited
    for page, anchor in cited:
        headings = re.findall(r"^#+ (.*)", (ROOT / "docs" / page).read_text(), re.MULTILINE)
        anchors = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
        assert anchor in ["", *anchors], page


def test_the_modules_that_the_architecture_page_names_exist():
    text = (ROOT / "docs" / "architecture.md").read_text()
    names = re.findall(r"`([\w/]+(?:\.py|/))`", text)
    assert "_adapt/loop.py" in names
    for name in names:
        assert (ROOT / name).exists() or any(PACKAGE.glob(f"**/{name}")), name


def test_every_public_name_is_documented():
    manual = "\n".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for module in (rtpost, rtpost.forms, rtpost.shapes, rtpost.plot):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
            assert re.search(rf"[`.]{name}\b", manual), name


def test_each_marking_that_the_command_line_offers_has_a_rule():
    assert tuple(RULES) == MARKINGS
