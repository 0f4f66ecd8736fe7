"""Charts of eigenvalues: the spectrum of one result with its errors, and the band diagram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from rtpost._adapt.result import Result, modes_by_index
from rtpost._adapt.table import inner_ends, window_name
from rtpost._adapt.window import SELECTORS, Quantity
from rtpost._api.bands import Bands
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost.plot._figure import (
    BLUE,
    CHART_SIZE,
    GREY,
    INK,
    ORANGE,
    SAND,
    File,
    checked_comm,
    colour_bar,
    draw_figure,
)

_MAX_MODES_NAMED = 30
_SAME_DOT = 0.01  # eigenvalues within this share of the chart's extent are labelled together
_NARROWEST_GAP_NAMED = 0.05  # as a share of the height of the band diagram


def spectrum(result: Result, *, ax: Axes | None = None, path: File | None = None) -> Figure | None:
    """The eigenvalues with their intervals, or in the complex plane with their errors.

    An interval is mostly too narrow to see, so the legend gives the greatest width.
    """
    with guarded(comm := checked_comm(result)):
        shown = _ShownSpectrum(result)
        in_plane = (abs(shown.values.imag) > shown.errors).any()

        def draw(ax: Axes) -> None:
            (_draw_complex_spectrum if in_plane else _draw_real_spectrum)(ax, shown)
            name = window_name(result.as_dict()) if shown.windowed else "Spectrum"
            ax.set_title(name, size="medium")

        return draw_figure(comm, draw, CHART_SIZE, ax, path)


def bands(bands: Bands, *, ax: Axes | None = None, path: File | None = None) -> Figure | None:
    """Each band over the length of the path, or its real part, with the `gaps` shaded."""
    if not isinstance(bands, Bands):
        raise InputError(f"this picture needs what `bands` returns, not {type(bands).__name__}")
    steps = np.linalg.norm(np.diff(bands.points, axis=0), axis=1)
    along, values = np.append(0, np.cumsum(steps)), bands.values
    label = Quantity.from_settings(bands[0].settings).label

    def draw(ax: Axes) -> None:
        ax.plot(along, values.real, "o-", color=BLUE, linewidth=1.2, markersize=2.5, clip_on=False)
        for gap in bands.gaps:
            low, high = gap.bottom[1], gap.top[0]
            ax.axhspan(low, high, color=SAND, linewidth=0)
            if high - low > _NARROWEST_GAP_NAMED * (np.nanmax(values) - np.nanmin(values)):
                place = 0.5, (low + high) / 2
                text = "gap from {} to {}".format(*inner_ends(low, high, 5))
                where = "axes fraction", "data"
                note = ax.annotate(text, place, xycoords=where, ha="center", va="center")
                note.set(color=ORANGE, bbox={"color": SAND, "pad": 0})  # hides the grid's lines
        if bands.labels:
            ax.set_xticks(along[list(bands.labels)], bands.labels.values(), parse_math=False)
            ax.grid(axis="x", color=GREY, linewidth=0.6)
        else:
            ax.set_xlabel("distance along the path of Bloch vectors")
        ax.set_ylabel(f"Re {label}" if np.iscomplexobj(values) else label)
        ax.margins(x=0)
        ax.set_title("Bands" if bands.converged else "Bands (tolerance not met)", size="medium")

    with guarded(comm := bands[0].domain.comm):
        return draw_figure(comm, draw, CHART_SIZE, ax, path)


class _ShownSpectrum:
    """The numbers that `spectrum` draws, in the result's quantity unless some mode has none.

    `lower` and `upper` are the bounds, or else the `values` ∓ their estimated `errors`.
    `window_lines` holds the ends of `between`, or the target of `near`.
    """

    def __init__(self, result: Result) -> None:
        settings, modes = result.settings, result.modes
        self.numbers = np.array(list(modes_by_index(result)), int)
        self.windowed = bool(settings.keys() & {*SELECTORS})
        self.bounded = result.bounds != "none"
        self.values, self.errors, self.label = result.eigenvalues, result.errors, "eigenvalue"
        ends = [(mode.lower, mode.upper) for mode in modes]
        window_lines = settings.get("between") or [settings.get("near")]
        if (quantity := Quantity.from_settings(settings)).name:
            if all(mode.value is not None for mode in modes):
                self.values, self.label = np.array([mode.value for mode in modes]), quantity.label
                self.errors = np.array([quantity.error(one.eigenvalue, one.error) for one in modes])
                ends = [(mode.value_lower, mode.value_upper) for mode in modes]
            else:
                window_lines = []
        self.window_lines = [mark for mark in window_lines if isinstance(mark, float)]
        self.lower, self.upper = self.values.real - self.errors, self.values.real + self.errors
        if self.bounded:
            self.lower, self.upper = np.array(ends).reshape(-1, 2).T
            self.errors = self.upper - self.lower


def _draw_real_spectrum(ax: Axes, shown: _ShownSpectrum) -> None:
    """Draw each value with its interval, against the mode's index."""
    values, errors, indices = shown.values.real, shown.errors, shown.numbers
    lower, upper = shown.lower, shown.upper
    ax.set_ylabel(shown.label)
    for mark in shown.window_lines:
        ax.axhline(mark, color=GREY, linewidth=1, dashes=(4, 2))
    if not len(values):
        ax.set_xticks([])
        return
    size = float(np.clip(200 / len(values), 2, 6))
    label = "intervals, at most {:.1e} wide" if shown.bounded else "estimated errors, up to {:.1e}"
    ax.vlines(indices, lower, upper, color=BLUE, linewidth=size / 3)
    ax.plot([*indices, *indices], [*lower, *upper], "_", color=BLUE, markersize=2.5 * size)
    ax.plot(indices, values, "o", color=BLUE, markersize=size)
    if not shown.windowed and shown.label != "effective index":
        ax.update_datalim([(1, 0)])
    ax.set(xlabel="mode", xlim=(indices[0] - 0.7, indices[-1] + 0.7))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend([], [], title=label.format(errors.max()), title_fontsize="small", frameon=False)
    ax.spines[["top", "right"]].set_visible(False)


def _draw_complex_spectrum(ax: Axes, shown: _ShownSpectrum) -> None:
    """Draw the values in the complex plane, with their errors as colours and as disks."""
    values, errors = shown.values, shown.errors
    low, high = _enclosing_decades(errors)
    dots = ax.scatter(values.real, values.imag, c=errors.clip(low, high), norm=LogNorm(low, high))
    dots.set(cmap="YlOrRd", edgecolor=INK, linewidth=0.6, zorder=3)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for value, error in zip(values, errors, strict=True):
        ax.add_artist(Circle((value.real, value.imag), error, color=BLUE, alpha=0.15, linewidth=0))
    if len(values) <= _MAX_MODES_NAMED:
        extent = abs(values - values.real[0]).max()
        first = (abs(values[:, None] - values) <= _SAME_DOT * extent).argmax(1)
        for index in np.unique(first):
            label = ", ".join(map(str, shown.numbers[first == index]))
            place = values[index].real, values[index].imag
            ax.annotate(label, place, xytext=(5, 5), textcoords="offset points", size="small")
    symbol = "λ" if shown.label == "eigenvalue" else shown.label
    ax.set(xlabel=f"Re {symbol}", ylabel=f"Im {symbol}")
    ax.margins(0.1)
    ax.grid(color="0.92")
    colour_bar(ax, dots, "estimated error")


def _enclosing_decades(errors: np.ndarray) -> tuple[float, float]:
    """Two different powers of ten that hold the errors between them."""
    known = errors[(errors > 0) & np.isfinite(errors)]
    exponents = np.floor(np.log10(known if len(known) else [1e-16]))
    return 10 ** exponents.min(), 10 ** (exponents.max() + 1)
