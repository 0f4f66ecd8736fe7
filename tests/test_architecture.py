"""Imports run one way, and the public names are the documented ones."""

import ast
import re

import pytest
from launch import ROOT

import rtpost

LAYERS = [
    *["_errors", "_limits", "_runtime", "_parallel", "_guard", "_linalg", "_geometry", "shapes"],
    *[
        "_ranges",
        "_problem",
        "_methods",
        "_post",
        "_bounds",
        "_driver",
        "_verification",
        "plot",
        "_io",
    ],
    *["_cli", "__init__", "__main__"],
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rtpost"):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name.split(".")[1] for name in names)


@pytest.mark.parametrize(
    "layer",
    sorted(p.stem for p in (ROOT / "rtpost").glob("[!.]*") if p.stem not in ("py", "__pycache__")),
)
def test_a_layer_imports_only_those_above_it(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    package = ROOT / "rtpost"
    for path in [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/**/*.py")]:
        assert set(imported_layers(path)) <= allowed, path


def test_every_public_name_is_documented():
    manual = "\n".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for module in (rtpost, rtpost.shapes, rtpost.plot):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
            assert re.search(rf"[`.]{name}\b", manual), name
