"""Charts of convergence tables."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtpost._errors import InputError
from rtpost._guard import guarded
from rtpost._parallel import lasting
from rtpost._verification.convergence import ConvergenceTable, headings
from rtpost.plot._canvas import CHART_SIZE, File, picture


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
    with guarded(comm := lasting(comm)):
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

        return picture(comm, draw, CHART_SIZE, ax, path)
