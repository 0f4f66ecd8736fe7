"""Pictures of eigenfunctions and their fluxes."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from rtpost._adapt.result import MODE_FIELDS, Mode, Result, modes_by_index
from rtpost._adapt.table import is_zero
from rtpost._adapt.values import checked_boolean, checked_keyword
from rtpost._adapt.window import Quantity
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost.plot._curves import PANEL_SIZE, LineView
from rtpost.plot._figure import (
    CHART_SIZE,
    HEAT_MAP,
    INK,
    SIGNED_MAP,
    File,
    checked_comm,
    checked_mode,
    colour_bar,
    draw_figure,
    is_nearly_real,
)
from rtpost.plot._focus import Focus, focus_on_modes
from rtpost.plot._views import PixelView, Plane, choose_view

_MODE_SYMBOL, _FLUX_SYMBOL = MODE_FIELDS["eigenfunction"], MODE_FIELDS["flux"]
_PARTS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "real": (np.real, f"Re {_MODE_SYMBOL}"),
    "imag": (np.imag, f"Im {_MODE_SYMBOL}"),
    "abs": (np.abs, f"|{_MODE_SYMBOL}|"),
}
_MODES_BY_DEFAULT = 12
_MODE_PIXELS, _FLUX_PIXELS = 440, 360  # across the picture of a square domain
_PANEL_PIXELS, _FEW_PANELS = (280, 220), 6  # across each panel: of up to so many, and of more
_ROW_WIDTH = 11  # inches, for a row of panels
_ARROWS = 20  # across a square domain
_FLUX_PERCENTILE = 99.5  # the top of its colour scale; it is unbounded at a re-entrant corner
_CONTOURS: dict[str, Any] = {"colors": INK, "linewidths": 0.4, "linestyles": "solid", "alpha": 0.4}
# With these, matplotlib draws each arrow as long as its vector is in the data's coordinates.
_ARROW_STYLE: dict[str, Any] = {
    "units": "inches",
    "angles": "xy",
    "scale_units": "xy",
    "scale": 1,
    "pivot": "middle",
}
_QUANTITY_SYMBOLS = {"frequency": "f", "wavenumber": "k", "effective index": "n"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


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
    If the mode lives in a small part of the domain, only that is shown, unless `zoom` is false.
    """
    with guarded(comm := checked_comm(result)):
        chosen, part = checked_mode(result, index), _checked_part(part)
        if result.domain.dim == 1:
            return _draw_curves(result, [chosen], part, plane, zoom, ax, path)
        (view,) = _mode_views(result, [chosen], plane, zoom, _MODE_PIXELS)
        values = view.values(chosen.eigenfunction)

        def draw(ax: Axes) -> None:
            colour_bar(ax, *_paint_mode(ax, view, values, part))
            view.decorate(ax, *_titles(result, [chosen]))

        return draw_figure(comm, draw, view.panel_size(), ax, path)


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
        chosen = [checked_mode(result, i) for i in indices] if isinstance(indices, Iterable) else []
        if not chosen:
            raise InputError("indices must list at least one mode, such as [1, 2, 3]")
        part, count = _checked_part(part), len(chosen)
        if result.domain.dim == 1:
            return _draw_curves(result, chosen, part, plane, zoom, ax, path)
        views = _mode_views(result, chosen, plane, zoom, _PANEL_PIXELS[count > _FEW_PANELS])
        fields = [view.values(one.eigenfunction) for view, one in zip(views, chosen, strict=True)]
        zoomed = any(view.focus.zoomed for view in views)  # then only numbers tell what is shown

        def draw(*axes: Axes) -> None:
            for ax, view, values, title in zip(
                axes, views, fields, _titles(result, chosen), strict=True
            ):
                _, label = _paint_mode(ax, view, values, part)
                prefix = "" if label == _MODE_SYMBOL else f"{label},  "
                view.decorate(ax, prefix + title, ticks=zoomed)

        size = np.max(
            [view.panel_size(2.2, (0.6, 0.8) if zoomed else (0.3, 0.45)) for view in views], axis=0
        )
        rows = math.ceil(count / max(_ROW_WIDTH // size[0], count**0.5))
        columns = math.ceil(count / rows)
        return draw_figure(comm, draw, tuple(size), ax, path, panels=count, columns=columns)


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
        chosen = checked_mode(result, index)
        if result.domain.dim == 1:
            return _draw_curves(result, [chosen], None, plane, zoom, ax, path, fluxes=True)
        (view,) = _mode_views(result, [chosen], plane, zoom, _FLUX_PIXELS)
        values = view.values(chosen.flux)

        def draw(ax: Axes) -> None:
            sizes = np.linalg.norm(values, axis=-1)
            top = _scale_top(sizes, _FLUX_PERCENTILE)
            image = view.paint(ax, sizes, cmap=HEAT_MAP, vmin=0, vmax=top)
            _draw_arrows(ax, view, view.in_plane(values.real) / np.maximum(sizes, top)[..., None])
            colour_bar(ax, image, f"|{_FLUX_SYMBOL}|", extend="max")
            view.decorate(ax, f"Flux,  {_titles(result, [chosen])[0]}")

        return draw_figure(comm, draw, view.panel_size(), ax, path)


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


def _draw_curves(
    result: Result,
    chosen: list[Mode],
    part: str | None,
    plane: Plane | None,
    zoom: bool,
    ax: Axes | Sequence[Axes] | None,
    path: File | None,
    *,
    fluxes: bool = False,
) -> Figure | None:
    """The picture of the chosen modes of a 1D problem, or of their `fluxes`, with a panel each."""
    line, count = LineView(result.domain, plane), len(chosen)
    fields = [line.values(one.flux if fluxes else one.eigenfunction) for one in chosen]
    panels = list(zip(fields, _titles(result, chosen), _focuses(result, chosen, zoom), strict=True))

    def draw(*axes: Axes) -> None:
        for ax, (values, title, focus) in zip(axes, panels, strict=True):
            symbol = _FLUX_SYMBOL if fluxes else _MODE_SYMBOL
            line.curve(ax, values, symbol, _PARTS[part] if part else None)
            line.decorate(ax, "Flux,  " * fluxes + title)
            if focus.zoomed:
                ax.set_xlim(*focus.low, *focus.high)

    size, columns = PANEL_SIZE if count > 1 else CHART_SIZE, 2 if count == 4 else min(count, 3)
    return draw_figure(result.domain.comm, draw, size, ax, path, panels=count, columns=columns)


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
    colours, bottom = ("YlGnBu", 0.0) if part == "abs" else (SIGNED_MAP, -top)
    image = view.paint(ax, shown, cmap=colours, vmin=bottom, vmax=top)
    # No level is 0, whose contour would trace rounding errors wherever the mode has died away.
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
        ax.quiver(*tails[inside].T, *arrows[inside].T, color=INK, width=0.011, **_ARROW_STYLE)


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
