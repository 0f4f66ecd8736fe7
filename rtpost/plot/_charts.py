"""Charts of eigenvalues and their errors: spectra, band diagrams, convergence and effectivity."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from rtpost._adapt.result import Result, modes_by_index
from rtpost._adapt.table import inner_ends, window_name
from rtpost._adapt.window import SELECTORS, Quantity
from rtpost._api.bands import Bands
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import persistent_comm
from rtpost._scalar.notation import eigenvalue_rates
from rtpost._scalar.verification.convergence import ConvergenceTable, headings
from rtpost.plot._figure import BLUE, GREY, INK, RED, File, checked_comm, colour_bar, draw_figure

_GAP_COLOUR, _GAP_INK = "#f3d3ae", "#a85d12"  # of a band gap, and of its label
_MAX_DOTS_NAMED = 30  # in the complex plane
_SAME_DOT = 0.01  # eigenvalues within this share of the chart's extent are labelled together
_NARROWEST_GAP_NAMED = 0.05  # as a share of the height of the band diagram

_MAX_MODES_NAMED = 10  # in the legend of the effectivities
_DASHES = ((1, 2), (4, 2, 1, 2), (7, 3))  # of the reference lines, in turn
_ROUNDING_LEVEL = 1e-13  # errors below this share of the largest eigenvalue have no effectivity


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

        return draw_figure(comm, draw, ax, path)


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
            ax.axhspan(low, high, color=_GAP_COLOUR, linewidth=0)
            if high - low > _NARROWEST_GAP_NAMED * (np.nanmax(values) - np.nanmin(values)):
                place = 0.5, (low + high) / 2
                text = "gap from {} to {}".format(*inner_ends(low, high, 5))
                where = "axes fraction", "data"
                note = ax.annotate(text, place, xycoords=where, ha="center", va="center")
                note.set(color=_GAP_INK, bbox={"color": _GAP_COLOUR, "pad": 0})  # hides the grid
        if bands.labels:
            ax.set_xticks(along[list(bands.labels)], bands.labels.values(), parse_math=False)
            ax.grid(axis="x", color=GREY, linewidth=0.6)
        else:
            ax.set_xlabel("distance along the path of Bloch vectors")
        ax.set_ylabel(f"Re {label}" if np.iscomplexobj(values) else label)
        ax.margins(x=0)
        ax.set_title("Bands" if bands.converged else "Bands (tolerance not met)", size="medium")

    with guarded(comm := bands[0].domain.comm):
        return draw_figure(comm, draw, ax, path)


def convergence(
    result: Result,
    exact: ArrayLike | None = None,
    *,
    slopes: Iterable[float] | None = None,
    ax: Axes | None = None,
    path: File | None = None,
) -> Figure | None:
    """The errors of each solve against its unknowns N; of several modes, the largest.

    Args:
        result: Its history is drawn.
        exact: The first eigenvalue, or the first few. Without it, only estimates are shown.
        slopes: Rates r of reference lines N⁻ʳ: the first is drawn by the errors of λₕ, and the
            others by those of λ̂ₕ. By default they are the element's optimal rates.
    """
    with guarded(comm := checked_comm(result)):
        unknowns = np.array([step.unknowns for step in result.history], float)
        rates = _optimal_rates(result) if slopes is None else _finite_numbers(slopes, "slopes").real
        reported = np.array([step.error for step in result.history])
        if exact is None:
            raw, improved = _row_maxima(_by_step(result, "raw_errors")), reported
        else:
            raw = _row_maxima(_true_errors(result, "raw", exact))
            improved = _row_maxima(_true_errors(result, "eigenvalues", exact))

        def draw(ax: Axes) -> None:
            def curve(errors: np.ndarray, style: str, **options: Any) -> None:
                ax.plot(unknowns, _positive(errors), style, markersize=4, **options)

            curve(raw, "o-", color=BLUE, label="error of $λ_h$" + ", estimated" * (exact is None))
            label = r"error of $\hat{λ}_h$"
            if exact is not None:
                curve(improved, "s-", color=RED, label=label)
            label = f"{label}, estimated" if result.bounds == "none" else "upper − lower"
            curve(reported, "^--", color=INK, lw=1, label=label)
            for place, rate in enumerate(rates):
                _draw_reference_line(ax, unknowns, improved if place else raw, rate, place)
            if not np.isfinite(_positive(np.array([raw, improved, reported]))).any():
                # As for an empty window. Logarithmic axes need some range.
                ax.update_datalim([(unknowns[0], 1e-16), (unknowns[-1], 1)])
                ax.autoscale_view()
            ax.set(yscale="log", ylabel="error" if len(result.modes) == 1 else "largest error")
            _decorate_chart(ax, "Convergence")
            ax.legend(fontsize="small", frameon=False)

        return draw_figure(comm, draw, ax, path)


def effectivity(
    result: Result, exact: ArrayLike, *, ax: Axes | None = None, path: File | None = None
) -> Figure | None:
    """The estimate of λ − λₕ over its true value, for each solve. It should tend to 1.

    `exact` is the first eigenvalue, or the first few. Errors at rounding level are left out.
    """
    with guarded(comm := checked_comm(result)):
        unknowns = [step.unknowns for step in result.history]
        errors = _true_errors(result, "raw", exact)
        count = errors.shape[1]
        rounding = _ROUNDING_LEVEL * abs(result.eigenvalues[:count]).max(initial=0)
        known = abs(errors) > rounding
        ratios = np.full(errors.shape, np.nan)
        ratios[known] = (_by_step(result, "raw_errors")[:, :count][known] / errors[known]).real

        def draw(ax: Axes) -> None:
            ax.axhline(1, color=GREY, linewidth=1)
            for index, column in zip(modes_by_index(result), ratios.T, strict=False):
                ax.plot(unknowns, column, "o-", markersize=4, label=f"mode {index}")
            ax.set_ylabel("estimated / true error of $λ_h$")
            ax.ticklabel_format(axis="y", useOffset=False)
            _decorate_chart(ax, "Effectivity")
            if 1 < count <= _MAX_MODES_NAMED:
                ax.legend(fontsize="small", frameon=False)

        return draw_figure(comm, draw, ax, path)


def table(
    source: ConvergenceTable,
    columns: str | Sequence[str] | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    ax: Axes | None = None,
    path: File | None = None,
) -> Figure | None:
    """Columns of a table against 1/h or N; by default its errors, with their fitted rates.

    The scale is logarithmic if any of the `columns` holds errors.
    """
    with guarded(comm := persistent_comm(comm)):
        if not isinstance(source, ConvergenceTable) or not len(source):
            raise InputError("table needs a ConvergenceTable with at least one row")
        against, title, error_names = headings(source)
        names = [columns] if isinstance(columns, str) else columns or error_names
        curves = {name: source[name].real for name in names}
        sizes, label = (source["N"], "unknowns N") if against == "N" else (1 / source["h"], "1/h")

        def draw(ax: Axes) -> None:
            for name, values in curves.items():
                legend = name
                if name in error_names:
                    ax.set_yscale("log", nonpositive="mask")
                    if np.isfinite(rate := source.fitted_rate(name)):
                        legend += f", rate {rate:.2f}"
                ax.plot(sizes, values, "o-", markersize=4, label=legend)
            ax.set_xscale("log", base=10 if against == "N" else 2)
            ax.set_xlabel(label)
            ax.set_title(title, size="medium")
            ax.grid(color="0.92")
            ax.spines[["top", "right"]].set_visible(False)
            ax.legend(fontsize="small", frameon=False)

        return draw_figure(comm, draw, ax, path)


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
    values, indices, lower, upper = shown.values.real, shown.numbers, shown.lower, shown.upper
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
    ax.legend([], [], title=label.format(shown.errors.max()), title_fontsize="small", frameon=False)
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
    if len(values) <= _MAX_DOTS_NAMED:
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


def _finite_numbers(given: object, name: str) -> np.ndarray:
    try:
        values = np.atleast_1d(np.array(given, complex))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError(f"{name} must be a finite number or a list of them, not {given!r}")
    return values


def _by_step(result: Result, key: str) -> np.ndarray:
    """The field `key` of every `Step`, as (steps, modes); NaN where a coarse mesh lacked a mode."""
    table = np.full((len(result.history), len(result.modes)), np.nan, complex)
    for row, step in zip(table, result.history, strict=True):
        values = np.array(getattr(step, key))
        if result.settings.keys() & {"near", "between"} and len(values):
            # A coarse mesh may have had other modes in such a window.
            row[:] = values[abs(result.eigenvalues[:, None] - step.eigenvalues).argmin(1)]
        else:
            row[: len(values)] = values[: len(row)]
    return table


def _true_errors(result: Result, key: str, exact: ArrayLike) -> np.ndarray:
    """`exact` less the field `key` of every `Step`, as (steps, exact values)."""
    values = _finite_numbers(exact, "exact")[: len(result.modes)]
    if not len(values):
        raise InputError("exact must hold at least the first eigenvalue")
    return values - _by_step(result, key)[:, : len(values)]


def _row_maxima(errors: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(abs(errors), axis=1, initial=np.nan)


def _positive(errors: np.ndarray) -> np.ndarray:
    """`errors` with NaN for those that a logarithmic axis cannot show."""
    return np.where((errors > 0) & np.isfinite(errors), errors, np.nan)


def _optimal_rates(result: Result) -> np.ndarray:
    """The r for which the errors of λₕ and of λ̂ₕ fall like N⁻ʳ at best, where N ~ h^−dim."""
    return np.array(eigenvalue_rates(result.settings)) / result.domain.dim


def _draw_reference_line(
    ax: Axes, unknowns: np.ndarray, errors: np.ndarray, rate: float, place: int
) -> None:
    """Draw N^−rate just below the last of `errors`. Its `place` in the list sets its style."""
    known = np.isfinite(_positive(errors))
    unknowns, errors = unknowns[known], errors[known]
    if len(set(unknowns)) < 2:
        return
    ends = unknowns[-1] * (unknowns[0] / unknowns[-1]) ** np.array([0.4, 0])
    heights = errors[-1] / 2.5 * (ends / ends[1]) ** -rate
    label = f"$N^{{{-Fraction(rate).limit_denominator(100)}}}$"
    dashes = _DASHES[place % len(_DASHES)]
    ax.plot(ends, heights, color=RED if place else BLUE, dashes=dashes, linewidth=1, label=label)


def _decorate_chart(ax: Axes, title: str) -> None:
    """Set the title, the grid, and a logarithmic axis of the unknowns N."""
    ax.set(xscale="log", xlabel="unknowns N")
    low, high = ax.get_xlim()
    if high < 1000 * low:
        ax.set_xlim(min(low, high / 2.5), max(high, 2.5 * low))
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set(major_formatter=EngFormatter(sep=""), minor_formatter=NullFormatter())
    ax.set_title(title, size="medium")
    ax.grid(color="0.92")
    ax.spines[["top", "right"]].set_visible(False)
