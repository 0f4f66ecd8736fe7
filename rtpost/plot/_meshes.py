"""Pictures of a mesh and of the error indicators on its cells."""

import textwrap

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from rtpost._adapt.result import Result
from rtpost._mesh.domain import Domain, diameters, layout_of, region_numbers
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import global_max
from rtpost.plot._curves import LineView
from rtpost.plot._figure import (
    CHART_SIZE,
    GREY,
    HEAT_MAP,
    File,
    checked_comm,
    colour_bar,
    draw_figure,
)
from rtpost.plot._focus import focus_on_regions
from rtpost.plot._views import PixelView, Plane, choose_view

_MAX_REGIONS_NAMED = 8
_DECADES = 6  # of indicators, below the largest
_PLAIN_COLOUR = "#eef2f7"


def mesh(
    source: Result | Domain,
    *,
    plane: Plane | None = None,
    ax: Axes | None = None,
    path: File | None = None,
) -> Figure | None:
    """The cells of a domain, or of a result's mesh, with the regions in colour.

    If too many cells are in view, or in 1D, their sizes are shown in place of their edges.
    """
    domain = source.domain if isinstance(source, Result) else source
    if not isinstance(domain, Domain):
        raise InputError(f"mesh needs a Result or a Domain, not {type(source).__name__}")
    with guarded(domain.comm):
        if domain.dim == 1:
            labels = f"{domain.cells:,} cells", "cell length"
            return _step_chart(domain, diameters(domain), labels, np.inf, plane, ax, path)
        view = choose_view(domain, focus_on_regions(domain), plane)
        with_edges = view.include_cell_edges()
        values = view.cellwise(region_numbers(domain) if with_edges else diameters(domain))

        def draw(ax: Axes) -> None:
            if with_edges:
                _paint_regions(ax, view, domain, values)
            else:
                scale = _log_scale(np.nanmax(values, initial=0), np.nanmin(values, initial=np.inf))
                colour_bar(ax, view.paint(ax, values, cmap="Blues_r", norm=scale), "cell diameter")
            view.decorate(ax, f"{domain.cells:,} cells")

        return draw_figure(domain.comm, draw, view.panel_size(), ax, path)


def indicators(
    result: Result, *, plane: Plane | None = None, ax: Axes | None = None, path: File | None = None
) -> Figure | None:
    """Each cell's squared error indicator, summed over the modes, on a logarithmic scale."""
    with guarded(comm := checked_comm(result)):
        if result.domain.dim == 1:
            labels = "Error indicators", "squared indicator"
            squares = to_cell_coefficients(result.indicators)[:, 0].real
            return _step_chart(result.domain, squares, labels, _DECADES, plane, ax, path)
        view = choose_view(result.domain, focus_on_regions(result.domain), plane)
        view.include_cell_edges()
        values = view.values(result.indicators).real
        top = global_max(comm, result.indicators.x.array.real)

        def draw(ax: Axes) -> None:
            scale = _log_scale(top, max(np.nanmin(values, initial=top), top / 10**_DECADES))
            positive = np.maximum(values, np.finfo(float).tiny)
            image = view.paint(ax, positive, cmap=HEAT_MAP, norm=scale)
            colour_bar(ax, image, "squared indicator", extend="min")
            view.decorate(ax, "Error indicators")

        return draw_figure(comm, draw, view.panel_size(), ax, path)


def _step_chart(
    domain: Domain,
    by_cell: np.ndarray,
    labels: tuple[str, str],
    decades: float,
    plane: Plane | None,
    ax: Axes | None,
    path: File | None,
) -> Figure | None:
    """The picture of a number on each cell of a 1D domain, over so many `decades` at most.

    The `labels` are the title and the number's name.
    """
    line = LineView(domain, plane)
    values = line.cellwise(by_cell)

    def draw(ax: Axes) -> None:
        line.steps(ax, values, labels[1], decades)
        line.decorate(ax, labels[0])

    return draw_figure(domain.comm, draw, CHART_SIZE, ax, path)


def _log_scale(top: float, bottom: float) -> LogNorm:
    """A scale that spans at least a decade, even for values that are all equal or zero."""
    top = top or 1.0
    return LogNorm(bottom if 0 < bottom < top / 10 else top / 10, top)


def _paint_regions(ax: Axes, view: PixelView, domain: Domain, numbers: np.ndarray) -> None:
    """Colour the pixels by their regions' `numbers`, with a legend if the regions are few."""
    regions = layout_of(domain).regions if len(domain.regions) > 1 else ()
    pastels = [to_hex(colormaps["Pastel1"](k)) for k in (1, 4, 2, 0, 3, 5, 6, 7)]
    colours = [pastels[k % len(pastels)] for k in range(len(regions))]
    places = np.where(np.isnan(numbers), np.nan, 0)
    for place, region in enumerate(regions, 1):
        places[numbers == region.number] = place
    palette = ListedColormap([_PLAIN_COLOUR, *colours])
    view.paint(ax, places, cmap=palette, vmin=-0.5, vmax=len(regions) + 0.5)
    if 0 < len(regions) <= _MAX_REGIONS_NAMED:
        patches = [Patch(facecolor=colour, edgecolor=GREY, label="region") for colour in colours]
        legend = ax.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        # As labels, names would be read as formulas, or dropped for a leading underscore.
        for text, region in zip(legend.get_texts(), regions, strict=True):
            name = textwrap.fill(str(region), 16, max_lines=3, placeholder="…")
            text.set(text=name, parse_math=False, usetex=False, size="small")
