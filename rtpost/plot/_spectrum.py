"""Charts of the eigenvalues and how well they are known."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from rtpost._driver.result import Result
from rtpost._guard import guarded
from rtpost.plot._canvas import BLUE, CHART_SIZE, GREY, INK, File, colour_bar, comm_of, picture

_MOST_MODES_NAMED = 30
_BARS, _BAR_TEXT = "#f3d3ae", "#a85d12"


def spectrum(result: Result, *, ax: Axes | None = None, path: File | None = None) -> Figure | None:
    """The eigenvalues with their intervals, or in the complex plane with their errors.

    An interval is mostly too narrow to see, so a bar gives its width on a logarithmic scale.
    """
    with guarded(comm := comm_of(result)):
        in_plane = (abs(result.eigenvalues.imag) > result.errors).any()

        def draw(ax: Axes) -> None:
            (_draw_plane if in_plane else _draw_levels)(ax, result)
            ax.set_title("Spectrum", size="medium")

        return picture(comm, draw, CHART_SIZE, ax, path)


def _draw_levels(ax: Axes, result: Result) -> None:
    values, errors = result.eigenvalues.real, result.errors
    indices = np.arange(1, len(values) + 1)
    if result.lower is None or result.upper is None:
        lower, upper, label = values - errors, values + errors, "estimated error"
    else:
        lower, upper, label = result.lower, result.upper, "width of the interval"
    size = float(np.clip(200 / len(values), 2, 6))
    ax.vlines(indices, lower, upper, color=BLUE, linewidth=size / 3)
    ax.plot([*indices, *indices], [*lower, *upper], "_", color=BLUE, markersize=2.5 * size)
    ax.plot(indices, values, "o", color=BLUE, markersize=size)
    ax.update_datalim([(1, 0)])
    ax.set(xlabel="mode", xlim=(0.3, len(values) + 0.7))
    ax.set_ylabel("eigenvalue", color=BLUE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    widths = ax.twinx()
    low, high = _decades(errors)
    widths.bar(indices, errors, width=0.55, color=_BARS, log=True)
    widths.set_ylim(low / 10, high * (10 * high / low) ** 0.5)
    widths.set_ylabel(label, color=_BAR_TEXT)
    widths.tick_params(axis="y", which="both", colors=_BAR_TEXT)
    widths.minorticks_off()
    ax.set_zorder(widths.get_zorder() + 1)
    ax.patch.set_visible(False)
    for axes in (ax, widths):
        axes.spines["top"].set_visible(False)


def _draw_plane(ax: Axes, result: Result) -> None:
    values, errors = result.eigenvalues, result.errors
    low, high = _decades(errors)
    dots = ax.scatter(values.real, values.imag, c=errors.clip(low, high), norm=LogNorm(low, high))
    dots.set(cmap="YlOrRd", edgecolor=INK, linewidth=0.6, zorder=3)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for value, error in zip(values, errors, strict=True):
        ax.add_artist(Circle((value.real, value.imag), error, color=BLUE, alpha=0.15, linewidth=0))
    if len(values) <= _MOST_MODES_NAMED:
        # Eigenvalues that share a dot share a label.
        first = (abs(values[:, None] - values) <= 0.01 * abs(values - values.real[0]).max()).argmax(
            1
        )
        for index in np.unique(first):
            label = ", ".join(map(str, np.flatnonzero(first == index) + 1))
            place = values[index].real, values[index].imag
            ax.annotate(label, place, xytext=(5, 5), textcoords="offset points", size="small")
    ax.set(xlabel="Re λ", ylabel="Im λ")
    ax.margins(0.1)
    ax.grid(color="0.92")
    colour_bar(ax, dots, "estimated error")


def _decades(errors: np.ndarray) -> tuple[float, float]:
    """Two different powers of ten that hold the errors between them."""
    known = errors[(errors > 0) & np.isfinite(errors)]
    exponents = np.floor(np.log10(known if len(known) else [1e-16]))
    return 10 ** exponents.min(), 10 ** (exponents.max() + 1)
