"""A result as one HTML page that needs no other file."""

import base64
import io
import os
from collections.abc import Mapping
from html import escape
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

from rtpost._adapt.result import Result, Step
from rtpost._adapt.table import as_html, html_table, is_zero, window_name
from rtpost._io.versions import versions
from rtpost._runtime.errors import InputError
from rtpost._runtime.files import atomic_write
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import on_root
from rtpost._scalar.notation import EQUATION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
_EQUATION_HTML = f'<p class="equation">{EQUATION}</p>'


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the problem, the table, the history, the pictures and the versions. Collective."""
    from rtpost import plot  # only now, as matplotlib is slow to import

    with guarded(result.domain.comm):
        modes = {"The eigenfunctions": plot.modes(result)} if result.modes else {}
        figures = {"The eigenvalues and their errors": plot.spectrum(result)}
        if len(result.history) > 1:
            figures["The errors of each solve"] = plot.convergence(result)
        figures |= {
            "The mesh": plot.mesh(result),
            "The error indicators": plot.indicators(result),
        }
        on_root(result.domain.comm, lambda: _write_page(Path(path), _page(result, modes, figures)))


def _write_page(path: Path, page: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as draft:
            draft.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _page(
    result: Result, modes: Mapping[str, "Figure | None"], figures: Mapping[str, "Figure | None"]
) -> str:
    """The whole page. `modes` and `figures` hold the pictures by their descriptions."""
    seconds = {phase: f"{time:.2f}" for phase, time in result.seconds.items()}
    software = {
        **versions(),
        "scalars": result.indicators.dtype.name,
        "ranks": result.domain.comm.size,
    }
    body = [
        _verdict(result),
        _section("Eigenvalues", as_html(result.as_dict())),
        _section("Problem", _EQUATION_HTML + _definition_list(_problem_entries(result))),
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


def _problem_entries(result: Result) -> dict[str, str]:
    domain = result.domain
    return {
        **result.problem,
        "dimension": str(domain.dim),
        "regions": ", ".join(domain.regions),
        "boundary names": ", ".join(domain.boundaries),
    }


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


def _images(figures: Mapping[str, "Figure | None"]) -> str:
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
