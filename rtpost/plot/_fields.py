"""Pictures over the domain: eigenfunctions, their fluxes, the mesh and its error indicators.

Each picture chooses a view, samples its values there on all ranks, and has rank 0 draw them.
"""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from rtpost._adapt.result import MODE_FIELDS, Mode, Result, modes_by_index
from rtpost._adapt.table import is_zero
from rtpost._adapt.values import checked_boolean, checked_integer, checked_keyword
from rtpost._adapt.window import Quantity
from rtpost._mesh.domain import Domain, diameters, layout_of, region_numbers
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import global_max
from rtpost.plot._figure import GREY, INK, Draw, File, checked_comm, colour_bar, draw_figure
from rtpost.plot._focus import Focus, focus_on_modes, focus_on_regions
from rtpost.plot._views import LineView, Part, PixelView, Plane, choose_view, is_nearly_real

_MODE_SYMBOL, _FLUX_SYMBOL = MODE_FIELDS["eigenfunction"], MODE_FIELDS["flux"]
_PARTS: dict[str, Part] = {
    "real": (np.real, f"Re {_MODE_SYMBOL}"),
    "imag": (np.imag, f"Im {_MODE_SYMBOL}"),
    "abs": (np.abs, f"|{_MODE_SYMBOL}|"),
}
_MODES_BY_DEFAULT = 12
_MODE_PIXELS, _FLUX_PIXELS = 440, 360  # across the picture of a square domain
_PANEL_PIXELS, _FEW_PANELS = (280, 220), 6  # across each panel: of up to so many, and of more
_CURVE_PANEL_SIZE = (3.4, 2.1)  # inches, for one of several 1D modes
_ROW_WIDTH = 11  # inches, for a row of panels
_ARROWS = 20  # across a square domain
_FLUX_PERCENTILE = 99.5  # the top of its colour scale; it is unbounded at a re-entrant corner
_CONTOURS: dict[str, Any] = {"colors": INK, "linewidths": 0.4, "linestyles": "solid", "alpha": 0.4}
_ARROW_STYLE: dict[str, Any] = {"color": INK, "width": 0.011, "units": "inches", "pivot": "middle"}
# With these, matplotlib draws each arrow as long as its vector is in the data's coordinates.
_TRUE_TO_SCALE: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
# Colour maps without their darkest ends, so that lines show on all of their colours.
_HEAT_MAP = ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.78, 256)))
_SIGNED_MAP = ListedColormap(colormaps["RdBu_r"](np.linspace(0.06, 0.94, 255)))
_QUANTITY_SYMBOLS = {"frequency": "f", "wavenumber": "k", "effective index": "n"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_MAX_REGIONS_NAMED = 8  # in the legend of a mesh
_DECADES = 6  # of indicators, below the largest
_PLAIN_COLOUR = "#eef2f7"


def mode(
    result: Result,
    index: int | None = None,
    *,
    part: str | None = None,
    plane: Plane | None = None,
    zoom: bool = True,
    ax: Axes | None = None,
    path: File | None = None,
) -> Figure | None:
    """The eigenfunction of mode `index`, by default the result's first, with contour lines.

    `part` is "real", "imag" or "abs". By default a complex eigenfunction shows its modulus.
    If the mode is confined to a small part of the domain, only that is shown, unless `zoom` is
    false.
    """
    with guarded(comm := checked_comm(result)):
        chosen, part = _checked_mode(result, index), _checked_part(part)
        if result.domain.dim == 1:
            curve = _curves(result, [chosen], "eigenfunction", part, plane, zoom)
            return draw_figure(comm, curve, ax, path)
        (view,) = _mode_views(result, [chosen], plane, zoom, _MODE_PIXELS)
        values = view.values(chosen.eigenfunction)

        def draw(ax: Axes) -> None:
            colour_bar(ax, *_paint_mode(ax, view, values, part))
            view.decorate(ax, *_titles(result, [chosen]))

        return draw_figure(comm, draw, ax, path, view.panel_size())


def modes(
    result: Result,
    indices: Iterable[int] | None = None,
    *,
    part: str | None = None,
    plane: Plane | None = None,
    zoom: bool = True,
    ax: Sequence[Axes] | None = None,
    path: File | None = None,
) -> Figure | None:
    """Several eigenfunctions side by side, each on its own scale; by default the first twelve.

    `part` and `zoom` are as in `mode`, and `ax` holds axes for each of the `indices`.
    """
    with guarded(comm := checked_comm(result)):
        if indices is None:
            indices = list(modes_by_index(result))[:_MODES_BY_DEFAULT] or [1]
        chosen = (
            [_checked_mode(result, i) for i in indices] if isinstance(indices, Iterable) else []
        )
        if not chosen:
            raise InputError("indices must list at least one mode, such as [1, 2, 3]")
        part, count = _checked_part(part), len(chosen)
        if result.domain.dim == 1:
            curves = _curves(result, chosen, "eigenfunction", part, plane, zoom)
            if count == 1:
                return draw_figure(comm, curves, ax, path)
            columns = 2 if count == 4 else min(count, 3)
            return draw_figure(comm, curves, ax, path, _CURVE_PANEL_SIZE, count, columns)
        views = _mode_views(result, chosen, plane, zoom, _PANEL_PIXELS[count > _FEW_PANELS])
        fields = [view.values(one.eigenfunction) for view, one in zip(views, chosen, strict=True)]
        zoomed = any(view.focus.zoomed for view in views)  # then only numbers tell what is shown

        def draw(*axes: Axes) -> None:
            titles = _titles(result, chosen)
            for ax, view, values, title in zip(axes, views, fields, titles, strict=True):
                _, label = _paint_mode(ax, view, values, part)
                prefix = "" if label == _MODE_SYMBOL else f"{label},  "
                view.decorate(ax, prefix + title, ticks=zoomed)

        margins = (0.6, 0.8) if zoomed else (0.3, 0.45)
        size = np.max([view.panel_size(2.2, margins) for view in views], axis=0)
        rows = math.ceil(count / max(_ROW_WIDTH // size[0], count**0.5))
        return draw_figure(comm, draw, ax, path, tuple(size), count, math.ceil(count / rows))


def flux(
    result: Result,
    index: int | None = None,
    *,
    plane: Plane | None = None,
    zoom: bool = True,
    ax: Axes | None = None,
    path: File | None = None,
) -> Figure | None:
    """The flux u = A∇p + b p of mode `index`: |u| in colour, and its real part as arrows."""
    with guarded(comm := checked_comm(result)):
        chosen = _checked_mode(result, index)
        if result.domain.dim == 1:
            return draw_figure(comm, _curves(result, [chosen], "flux", None, plane, zoom), ax, path)
        (view,) = _mode_views(result, [chosen], plane, zoom, _FLUX_PIXELS)
        values = view.values(chosen.flux)

        def draw(ax: Axes) -> None:
            sizes = np.linalg.norm(values, axis=-1)
            top = _scale_top(sizes, _FLUX_PERCENTILE)
            image = view.paint(ax, sizes, cmap=_HEAT_MAP, vmin=0, vmax=top)
            _draw_arrows(ax, view, view.in_plane(values.real) / np.maximum(sizes, top)[..., None])
            colour_bar(ax, image, f"|{_FLUX_SYMBOL}|", extend="max")
            view.decorate(ax, f"Flux,  {_titles(result, [chosen])[0]}")

        return draw_figure(comm, draw, ax, path, view.panel_size())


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
    title = f"{domain.cells:,} cells"
    with guarded(domain.comm):
        if domain.dim == 1:
            steps = LineView(domain, plane).steps(diameters(domain), title, "cell length")
            return draw_figure(domain.comm, steps, ax, path)
        view = choose_view(domain, focus_on_regions(domain), plane)
        with_edges = view.include_cell_edges()
        values = view.cellwise(region_numbers(domain) if with_edges else diameters(domain))

        def draw(ax: Axes) -> None:
            if with_edges:
                _paint_regions(ax, view, domain, values)
            else:
                scale = _log_scale(np.nanmax(values, initial=0), np.nanmin(values, initial=np.inf))
                colour_bar(ax, view.paint(ax, values, cmap="Blues_r", norm=scale), "cell diameter")
            view.decorate(ax, title)

        return draw_figure(domain.comm, draw, ax, path, view.panel_size())


def indicators(
    result: Result, *, plane: Plane | None = None, ax: Axes | None = None, path: File | None = None
) -> Figure | None:
    """Each cell's share of the errors, summed over the modes, on a logarithmic scale."""
    title, label = "Error indicators", "squared indicator"
    with guarded(comm := checked_comm(result)):
        if result.domain.dim == 1:
            squares = to_cell_coefficients(result.indicators)[:, 0].real
            steps = LineView(result.domain, plane).steps(squares, title, label, _DECADES)
            return draw_figure(comm, steps, ax, path)
        view = choose_view(result.domain, focus_on_regions(result.domain), plane)
        view.include_cell_edges()
        values = view.values(result.indicators).real
        top = global_max(comm, result.indicators.x.array.real)

        def draw(ax: Axes) -> None:
            scale = _log_scale(top, max(np.nanmin(values, initial=top), top / 10**_DECADES))
            positive = np.maximum(values, np.finfo(float).tiny)
            image = view.paint(ax, positive, cmap=_HEAT_MAP, norm=scale)
            colour_bar(ax, image, label, extend="min")
            view.decorate(ax, title)

        return draw_figure(comm, draw, ax, path, view.panel_size())


def _checked_mode(result: Result, index: int | None) -> Mode:
    """The mode that has the number `index` in the result's table; by default its first."""
    if not (modes := modes_by_index(result)):
        raise InputError("this result has no mode to draw, since its window is empty")
    number = min(modes) if index is None else index
    return modes[checked_integer(number, "the mode's index", min(modes), max(modes))]


def _focuses(result: Result, chosen: list[Mode], zoom: bool) -> list[Focus]:
    functions = [one.eigenfunction for one in chosen]
    return focus_on_modes(result.domain, functions, zoom=checked_boolean(zoom, "zoom"))


def _mode_views(
    result: Result, chosen: list[Mode], plane: Plane | None, zoom: bool, pixels: int
) -> list[PixelView]:
    """A view for each chosen mode. Modes with the same focus share one. Collective."""
    wanted = _focuses(result, chosen, zoom)
    if plane is not None:
        wanted = [replace(focus, cut=None) for focus in wanted]
    views = {one: choose_view(result.domain, one, plane, pixels) for one in dict.fromkeys(wanted)}
    return [views[focus] for focus in wanted]


def _curves(
    result: Result, chosen: list[Mode], field: str, part: str | None, plane: object, zoom: bool
) -> Draw:
    """Sample the attribute `field` of 1D modes, and return a drawing with a panel for each.

    Collective.
    """
    line = LineView(result.domain, plane)
    fields = [line.values(getattr(one, field)) for one in chosen]
    panels = list(zip(fields, _titles(result, chosen), _focuses(result, chosen, zoom), strict=True))

    def draw(*axes: Axes) -> None:
        for ax, (values, title, focus) in zip(axes, panels, strict=True):
            line.curve(ax, values, MODE_FIELDS[field], _PARTS[part] if part else None)
            line.decorate(ax, f"Flux,  {title}" if field == "flux" else title)
            if focus.zoomed:
                ax.set_xlim(*focus.low, *focus.high)

    return draw


def _checked_part(part: str | None) -> str | None:
    return None if part is None else checked_keyword(part, "part", tuple(_PARTS))


def _paint_mode(
    ax: Axes, view: PixelView, values: np.ndarray, part: str | None
) -> tuple[AxesImage, str]:
    """Draw an eigenfunction. Returns its image, and the name of what that shows."""
    top = _scale_top(abs(values))
    real = is_nearly_real(values, top)
    part = part or ("real" if real else "abs")
    take, label = _PARTS[part]
    shown = take(values)
    colours, bottom = ("YlGnBu", 0.0) if part == "abs" else (_SIGNED_MAP, -top)
    image = view.paint(ax, shown, cmap=colours, vmin=bottom, vmax=top)
    # No level is 0, whose contour would trace rounding errors wherever the mode is negligible.
    levels = top * np.linspace(-0.9, 0.9, 10)
    if np.nanmax(shown, initial=-top) - np.nanmin(shown, initial=top) > 1e-3 * top:
        ax.contour(view.x, view.y, shown, levels, **_CONTOURS)
    return image, _MODE_SYMBOL if real and part == "real" else label


def _draw_arrows(ax: Axes, view: PixelView, vectors: np.ndarray) -> None:
    """Arrows for `vectors` (rows, columns, 2), whose lengths are at most 1."""
    step = int((len(view.x) * len(view.y)) ** 0.5 / _ARROWS)
    some = slice(step // 2, None, step)
    tails = np.stack(np.meshgrid(view.x[some], view.y[some]), -1)
    arrows = step * np.array([view.x[1] - view.x[0], view.y[1] - view.y[0]]) * vectors[some, some]
    inside = np.isfinite(arrows).all(-1)
    if inside.any():
        ax.quiver(*tails[inside].T, *arrows[inside].T, **_ARROW_STYLE, **_TRUE_TO_SCALE)


def _scale_top(sizes: np.ndarray, percentile: float = 100) -> float:
    """The upper end of a colour scale, which is positive whatever the `sizes` are."""
    positive = sizes[sizes > 0]
    return float(np.percentile(positive, percentile)) if len(positive) else 1.0


def _titles(result: Result, modes: Sequence[Mode]) -> list[str]:
    """A title such as "λ₁ = 9.6397" for each mode, with its eigenvalue or its quantity.

    All are written alike, with as many digits as the errors leave meaningful to all.
    """
    quantity = Quantity.from_settings(result.settings)
    # A value may also round to 0 because it is hardly known at all.
    max_error_of_zero = np.inf if result.converged else 1e-3 * abs(result.eigenvalues).max()
    numbers = {
        mode: (mode.eigenvalue, mode.error)
        if mode.value is None
        else (mode.value, quantity.error(mode.eigenvalue, mode.error))
        for mode in modes
        if not (is_zero(mode.eigenvalue, mode.error) and mode.error <= max_error_of_zero)
    }
    values, errors = np.array([*numbers.values()] or [(1, 0)]).T
    sizes, errors = abs(values), errors.real
    with_imag = bool((abs(values.imag) > errors).any())
    known_digits = np.log10(1 + sizes / np.maximum(errors, 1e-9 * sizes + 1e-300)).min()
    write = _number_formatter(sizes, int(np.clip(known_digits + 1, 4, 5 if with_imag else 7)))

    def title(mode: Mode) -> str:
        symbol = "λ" if mode.value is None else _QUANTITY_SYMBOLS[quantity.label]
        text = "0"
        if mode in numbers:
            value, error = numbers[mode]
            text = write(value.real)
            if abs(value.imag) > error:
                text += f" {'+-'[value.imag < 0]} {write(abs(value.imag))}i"
        return f"{symbol}{str(mode.index or '').translate(_SUBSCRIPTS)} = {text}".replace("-", "−")

    return [title(mode) for mode in modes]


def _number_formatter(sizes: np.ndarray, digits: int) -> Callable[[float], str]:
    """A function that writes numbers of these `sizes` to about so many `digits`.

    It uses the same decimals for all if the sizes are alike, and otherwise a power of ten for each.
    """
    low, high = np.floor(np.log10(np.array([sizes.min(), sizes.max()]) + 1e-300)).astype(int)
    decimals = max(digits - 1 - high, 3 - low)
    plain = low >= -3 and high - low <= 3 and decimals >= 0

    def write(number: float) -> str:
        if plain and abs(number) >= 10.0 ** (1 - decimals):  # an imaginary part may be far smaller
            return f"{number:.{decimals}f}"
        mantissa, exponent = f"{number:.{2 if plain else digits - 1}e}".split("e")
        return f"{mantissa}·10{str(int(exponent)).translate(_SUPERSCRIPTS)}"

    return write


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
