"""Pictures of eigenfunctions and their fluxes."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from rtpost._adapt.quantity import Quantity
from rtpost._adapt.result import Mode, Result, modes_by_index
from rtpost._adapt.table import is_zero
from rtpost._adapt.values import checked_boolean, checked_keyword
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost.plot._curves import PANEL, LineView
from rtpost.plot._figure import (
    CHART_SIZE,
    HEAT,
    INK,
    SIGNED,
    File,
    colour_bar,
    comm_of,
    mode_at,
    picture,
)
from rtpost.plot._focus import Focus, foci
from rtpost.plot._views import PixelView, Plane, view_of

_PARTS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "real": (np.real, "Re p"),
    "imag": (np.imag, "Im p"),
    "abs": (np.abs, "|p|"),
}
_MODES_BY_DEFAULT = 12
_ROW_WIDTH = 11  # inches
_ARROWS = 20  # across a square domain
_CONTOURS: dict[str, Any] = {"colors": INK, "linewidths": 0.4, "linestyles": "solid", "alpha": 0.4}
_TRUE_LENGTH: dict[str, Any] = {
    "units": "inches",
    "angles": "xy",
    "scale_units": "xy",
    "scale": 1,
    "pivot": "middle",
}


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
    with guarded(comm := comm_of(result)):
        chosen, part = mode_at(result, index), _checked(part)
        if result.domain.dim == 1:
            return _curves(result, [chosen], part, plane, zoom, ax, path)
        (view,) = _views(result, [chosen], plane, zoom, 440)
        values = view.values(chosen.eigenfunction)

        def draw(ax: Axes) -> None:
            colour_bar(ax, *_paint_mode(ax, view, values, part))
            view.finish(ax, *titles(result, [chosen]))

        return picture(comm, draw, view.size(3.6, (1.7, 0.9)), ax, path)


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
    with guarded(comm := comm_of(result)):
        if indices is None:
            indices = list(modes_by_index(result))[:_MODES_BY_DEFAULT] or [1]
        chosen = [mode_at(result, i) for i in indices] if isinstance(indices, Iterable) else []
        if not chosen:
            raise InputError("indices must list at least one mode, such as [1, 2, 3]")
        part, count = _checked(part), len(chosen)
        if result.domain.dim == 1:
            return _curves(result, chosen, part, plane, zoom, ax, path)
        views = _views(result, chosen, plane, zoom, 280 if count <= 6 else 220)
        fields = [view.values(one.eigenfunction) for view, one in zip(views, chosen, strict=True)]
        zoomed = any(view.focus.zoomed for view in views)  # then only numbers tell what is shown

        def draw(*axes: Axes) -> None:
            for ax, view, values, title in zip(
                axes, views, fields, titles(result, chosen), strict=True
            ):
                _, label = _paint_mode(ax, view, values, part)
                prefix = "" if label == "p" else f"{label},  "
                view.finish(ax, prefix + title, ticks=zoomed)

        size = np.max(
            [view.size(2.2, (0.6, 0.8) if zoomed else (0.3, 0.45)) for view in views], axis=0
        )
        rows = math.ceil(count / max(_ROW_WIDTH // size[0], count**0.5))
        columns = math.ceil(count / rows)
        return picture(comm, draw, tuple(size), ax, path, panels=count, columns=columns)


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
    with guarded(comm := comm_of(result)):
        chosen = mode_at(result, index)
        if result.domain.dim == 1:
            return _curves(result, [chosen], None, plane, zoom, ax, path, fluxes=True)
        (view,) = _views(result, [chosen], plane, zoom, 360)
        values = view.values(chosen.flux)

        def draw(ax: Axes) -> None:
            sizes = np.linalg.norm(values, axis=-1)
            top = _top(sizes, 99.5)  # the flux is unbounded at a re-entrant corner
            image = view.paint(ax, sizes, cmap=HEAT, vmin=0, vmax=top)
            _draw_arrows(ax, view, view.in_plane(values.real) / np.maximum(sizes, top)[..., None])
            colour_bar(ax, image, "|u|", extend="max")
            view.finish(ax, f"Flux,  {titles(result, [chosen])[0]}")

        return picture(comm, draw, view.size(3.6, (1.7, 0.9)), ax, path)


def _foci(result: Result, chosen: list[Mode], zoom: bool) -> list[Focus]:
    return foci(
        result.domain, [one.eigenfunction for one in chosen], zoom=checked_boolean(zoom, "zoom")
    )


def _views(
    result: Result, chosen: list[Mode], plane: Plane | None, zoom: bool, pixels: int
) -> list[PixelView]:
    """One for each mode. Modes that need the same share it."""
    wanted = _foci(result, chosen, zoom)
    if plane is not None:
        wanted = [replace(focus, cut=None) for focus in wanted]
    views = {one: view_of(result.domain, one, plane, pixels) for one in dict.fromkeys(wanted)}
    return [views[focus] for focus in wanted]


def _curves(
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
    """A panel for each mode of a problem in 1D."""
    line, count = LineView(result.domain, plane), len(chosen)
    fields = [line.values(one.flux if fluxes else one.eigenfunction) for one in chosen]
    panels = list(zip(fields, titles(result, chosen), _foci(result, chosen, zoom), strict=True))

    def draw(*axes: Axes) -> None:
        for ax, (values, title, focus) in zip(axes, panels, strict=True):
            line.curve(ax, values, "u" if fluxes else "p", _PARTS[part] if part else None)
            line.finish(ax, "Flux,  " * fluxes + title)
            if focus.zoomed:
                ax.set_xlim(*focus.low, *focus.high)

    size, columns = PANEL if count > 1 else CHART_SIZE, 2 if count == 4 else min(count, 3)
    return picture(result.domain.comm, draw, size, ax, path, panels=count, columns=columns)


def _checked(part: str | None) -> str | None:
    return None if part is None else checked_keyword(part, "part", tuple(_PARTS))


def _paint_mode(
    ax: Axes, view: PixelView, values: np.ndarray, part: str | None
) -> tuple[AxesImage, str]:
    """Draw an eigenfunction. Returns its image, and the name of what that shows."""
    top = _top(abs(values))
    real = not (abs(values.imag) > 1e-8 * top).any()
    part = part or ("real" if real else "abs")
    take, label = _PARTS[part]
    shown = take(values)
    colours, bottom = ("YlGnBu", 0.0) if part == "abs" else (SIGNED, -top)
    image = view.paint(ax, shown, cmap=colours, vmin=bottom, vmax=top)
    # No level is 0, whose contour would trace rounding errors wherever the mode has died away.
    levels = top * np.linspace(-0.9, 0.9, 10)
    if np.nanmax(shown, initial=-top) - np.nanmin(shown, initial=top) > 1e-3 * top:
        ax.contour(view.x, view.y, shown, levels, **_CONTOURS)
    return image, "p" if real and part == "real" else label


def _draw_arrows(ax: Axes, view: PixelView, vectors: np.ndarray) -> None:
    """Arrows for `vectors` (rows, columns, 2), whose lengths are at most 1."""
    step = int((len(view.x) * len(view.y)) ** 0.5 / _ARROWS)
    some = slice(step // 2, None, step)
    tails = np.stack(np.meshgrid(view.x[some], view.y[some]), -1)
    arrows = step * np.array([view.x[1] - view.x[0], view.y[1] - view.y[0]]) * vectors[some, some]
    inside = np.isfinite(arrows).all(-1)
    if inside.any():
        ax.quiver(*tails[inside].T, *arrows[inside].T, color=INK, width=0.011, **_TRUE_LENGTH)


def _top(sizes: np.ndarray, percentile: float = 100) -> float:
    """The upper end of a colour scale, which is positive whatever the `sizes` are."""
    positive = sizes[sizes > 0]
    return float(np.percentile(positive, percentile)) if len(positive) else 1.0


"""The titles of modes, whose numbers are all written alike."""


_SYMBOLS = {"frequency": "f", "wavenumber": "k", "effective index": "n"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def titles(result: Result, modes: Sequence[Mode]) -> list[str]:
    """Each eigenvalue or quantity, with as many digits as the errors leave meaningful to all."""
    quantity = Quantity.from_settings(result.settings)
    # A value may also round to 0 because it is hardly known at all.
    small = np.inf if result.converged else 1e-3 * abs(result.eigenvalues).max()
    numbers = {
        mode: (mode.eigenvalue, mode.error)
        if mode.value is None
        else (mode.value, quantity.error(mode.eigenvalue, mode.error))
        for mode in modes
        if not (is_zero(mode.eigenvalue, mode.error) and mode.error <= small)
    }
    values, errors = np.array([*numbers.values()] or [(1, 0)]).T
    sizes, errors = abs(values), errors.real
    with_imag = bool((abs(values.imag) > errors).any())
    known = np.log10(1 + sizes / np.maximum(errors, 1e-9 * sizes + 1e-300)).min()
    write = _writer(sizes, int(np.clip(known + 1, 4, 5 if with_imag else 7)))

    def title(mode: Mode) -> str:
        symbol = "λ" if mode.value is None else _SYMBOLS[quantity.label]
        text = "0"
        if mode in numbers:
            value, error = numbers[mode]
            text = write(value.real)
            if abs(value.imag) > error:
                text += f" {'+-'[value.imag < 0]} {write(abs(value.imag))}i"
        return f"{symbol}{str(mode.index or '').translate(_SUBSCRIPTS)} = {text}".replace("-", "−")

    return [title(mode) for mode in modes]


def _writer(sizes: np.ndarray, digits: int) -> Callable[[float], str]:
    """The same decimals for all, or else a power of ten for each."""
    low, high = np.floor(np.log10(np.array([sizes.min(), sizes.max()]) + 1e-300)).astype(int)
    decimals = max(digits - 1 - high, 3 - low)
    plain = low >= -3 and high - low <= 3 and decimals >= 0

    def write(number: float) -> str:
        if plain and abs(number) >= 10.0 ** (1 - decimals):  # an imaginary part may be far smaller
            return f"{number:.{decimals}f}"
        mantissa, exponent = f"{number:.{2 if plain else digits - 1}e}".split("e")
        return f"{mantissa}·10{str(int(exponent)).translate(_SUPERSCRIPTS)}"

    return write
