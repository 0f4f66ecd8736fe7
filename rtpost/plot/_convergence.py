"""Charts of convergence: the history of the adaptive loop, and convergence tables."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from rtpost._adapt.result import Result, modes_by_index
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import persistent_comm
from rtpost._scalar.notation import eigenvalue_rates
from rtpost._scalar.verification.convergence import ConvergenceTable, headings
from rtpost.plot._figure import BLUE, CHART_SIZE, GREY, INK, RED, File, checked_comm, draw_figure

_MAX_MODES_NAMED = 10
_DASHES = ((1, 2), (4, 2, 1, 2), (7, 3))  # of the reference lines, in turn
_ROUNDING_LEVEL = 1e-13  # errors below this share of the largest eigenvalue have no effectivity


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
            raw, improved = (
                _row_maxima(_true_errors(result, key, exact)) for key in ("raw", "eigenvalues")
            )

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

        return draw_figure(comm, draw, CHART_SIZE, ax, path)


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

        return draw_figure(comm, draw, CHART_SIZE, ax, path)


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

        return draw_figure(comm, draw, CHART_SIZE, ax, path)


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
