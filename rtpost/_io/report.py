"""A result as one HTML page that needs no other file, with the versions of the software."""

import base64
import io
import os
import platform
from collections.abc import Mapping
from html import escape
from importlib import resources
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx
import numpy as np

from rtpost._adapt.result import Result, Step
from rtpost._adapt.table import as_html, html_table, is_zero, window_name
from rtpost._runtime.files import output_file
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import shared_errors
from rtpost._runtime.version import __version__
from rtpost._scalar.notation import EQUATION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type _Figures = Mapping[str, Figure | None]  # pictures, by their descriptions

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>rtpost report</title>
<style>{style}</style>
</head>
<body>
<h1>rtpost report</h1>
{body}
</body>
</html>
"""

_OPTIONAL = {"gmsh": "gmsh", "h5py": "h5py", "python-flint": "flint"}  # module by distribution


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the problem, the table, the history, the pictures and the versions. Collective."""
    from rtpost import plot  # only now, as matplotlib is slow to import

    with guarded(comm := result.domain.comm):
        modes = {"The eigenfunctions": plot.modes(result)} if result.modes else {}
        figures = {"The eigenvalues and their errors": plot.spectrum(result)}
        if len(result.history) > 1:
            figures["The errors of each solve"] = plot.convergence(result)
        figures |= {"The mesh": plot.mesh(result), "The error indicators": plot.indicators(result)}
        with shared_errors(comm):
            if comm.rank == 0:
                page = _page(result, modes, figures)
                with output_file(Path(path)) as draft:
                    draft.write_text(page, encoding="utf-8", errors="replace")


def versions() -> dict[str, str | None]:
    """Each component's version by its name, or None if it is not installed."""
    return {
        "rtpost": __version__,
        "Python": platform.python_version(),
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "SLEPc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "MPI": " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split()),
        "NumPy": np.__version__,
        **{name: _optional_version(name, module) for name, module in _OPTIONAL.items()},
    }


def _page(result: Result, modes: _Figures, figures: _Figures) -> str:
    """The whole page, with the pictures of the `modes` and the other `figures`."""
    seconds = {phase: f"{time:.2f}" for phase, time in result.seconds.items()}
    domain = result.domain
    names = {"regions": ", ".join(domain.regions), "boundary names": ", ".join(domain.boundaries)}
    problem = {**result.problem, "dimension": domain.dim, **names}
    software = {**versions(), "scalars": result.indicators.dtype.name, "ranks": domain.comm.size}
    body = [
        _verdict(result),
        _section("Eigenvalues", as_html(result.as_dict())),
        _section("Problem", f'<p class="equation">{EQUATION}</p>{_definition_list(problem)}'),
        _section("Eigenfunctions", _images(modes)) if modes else "",
        _section("Accuracy and mesh", f'<div class="pictures">{_images(figures)}</div>'),
        _section("History", _history_table(result)),
        '<div class="columns">',
        _section("Settings", _definition_list(result.settings)),
        _section("Seconds", _definition_list(seconds)),
        _section("Versions", _definition_list(software)),
        "</div>",
    ]
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return _PAGE.format(style=style, body="\n".join(body))


def _verdict(result: Result) -> str:
    """The opening sentence: which eigenvalues these are, and whether they meet the tolerance."""
    tol = f"the relative tolerance {result.settings['tol']:g}"
    subject = escape(window_name(result.as_dict()))
    if result.converged:
        return f'<p class="met">{subject}, to {tol}.</p>'
    return f'<p class="unmet">{subject}; {tol} was <strong>not met</strong>.</p>'


def _history_table(result: Result) -> str:
    def first_eigenvalue(step: Step) -> str:
        if not step.eigenvalues:
            return "none"
        value, error = step.eigenvalues[0], result.modes[0].error if result.modes else step.error
        zero = result.converged and is_zero(value, min(error, step.error))
        return "0" if zero else f"{value:#.13g}"

    rows = (
        [str(k), f"{s.cells:,}", f"{s.unknowns:,}", first_eigenvalue(s), f"{s.error:.1e}"]
        for k, s in enumerate(result.history, 1)
    )
    return html_table(["solve", "cells", "unknowns", "first eigenvalue", "largest error"], rows)


def _section(title: str, content: str) -> str:
    return f"<section><h2>{title}</h2>\n{content}</section>"


def _definition_list(entries: Mapping[str, object]) -> str:
    """The `entries` that have a value, as an HTML list of definitions."""
    items = (
        f"<dt>{escape(name)}</dt><dd>{escape(str(value))}</dd>"
        for name, value in entries.items()
        if value not in (None, "")
    )
    return f"<dl>{''.join(items)}</dl>"


def _images(figures: _Figures) -> str:
    """The `figures` as <img> tags that hold their PNG data."""
    tags = []
    for description, figure in figures.items():
        assert figure is not None  # this is rank 0
        image = io.BytesIO()
        figure.savefig(
            image, format="png", dpi=120, bbox_inches="tight", metadata={"Software": None}
        )
        data = base64.b64encode(image.getvalue()).decode()
        tags.append(f'<img alt="{description}" src="data:image/png;base64,{data}">')
    return "\n".join(tags)


def _optional_version(name: str, module: str) -> str | None:
    try:
        return version(name)
    except PackageNotFoundError:  # conda and Spack may leave no record of a module
        return "unknown version" if find_spec(module) else None
