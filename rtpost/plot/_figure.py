"""What all pictures share: the figure, its file, its colours, and the check of its result."""

import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from rtpost._adapt.result import Result
from rtpost._runtime.errors import InputError
from rtpost._runtime.files import output_file
from rtpost._runtime.parallel import on_root

type File = str | os.PathLike[str]
type Draw = Callable[..., None]  # draws a picture, given the axes of each of its panels

INK, GREY, BLUE, RED = "#22262b", "#7d858f", "#2166ac", "#c2402f"
_CHART_SIZE = (5.6, 3.9)  # inches
_DPI = 150


class _NotebookFigure(Figure):
    """A figure that Jupyter shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100, bbox_inches="tight")
        return image.getvalue()


def draw_figure(
    comm: MPI.Comm,
    draw: Draw,
    ax: Axes | Sequence[Axes] | None,
    path: File | None,
    size: tuple[float, float] = _CHART_SIZE,
    panels: int = 1,
    columns: int = 1,
) -> Figure | None:
    """Call `draw` on rank 0 with the axes of each panel, and save the figure to any `path`.

    `size` is each panel's, in inches. Collective, but `draw` must not communicate: so every
    picture first samples its values on all ranks. Ranks other than 0 get None.
    """

    def drawn() -> Figure:
        axes = _new_axes(size, panels, columns) if ax is None else _given_axes(ax, panels)
        draw(*axes)
        figure = axes[0].figure.figure  # the axes may be in a subfigure
        if path is not None:
            _save(figure, path)
        return figure

    return on_root(comm, drawn)


def colour_bar(ax: Axes, colours: ScalarMappable, label: str, extend: str = "neither") -> None:
    """A slim colour bar, as tall as `ax`."""
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0, 0.035, 1)), extend=extend)
    bar.set_label(label)
    bar.ax.tick_params(which="both", labelsize="small")
    bar.ax.yaxis.get_offset_text().set(size="small", horizontalalignment="left")


def checked_comm(result: Result) -> MPI.Comm:
    """The communicator of `result`; raises an `InputError` if that is not a `Result`."""
    if not isinstance(result, Result):
        raise InputError(f"this picture needs a result of solve, not {type(result).__name__}")
    return result.domain.comm


def _new_axes(size: tuple[float, float], panels: int, columns: int) -> list[Axes]:
    rows = -(-panels // columns)
    figure = _NotebookFigure((columns * size[0], rows * size[1]), dpi=_DPI, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(panels)]


def _given_axes(ax: Axes | Sequence[Axes], panels: int) -> list[Axes]:
    axes = list(np.ravel(np.array(ax, object)))
    if len(axes) < panels or not all(isinstance(one, Axes) for one in axes):
        raise InputError(f"ax must hold {panels} of matplotlib's Axes")
    return axes[:panels]


def _save(figure: Figure, path: File) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, not {type(path).__name__}")
    file, formats = Path(path), figure.canvas.get_supported_filetypes()
    if file.suffix[1:].lower() not in formats:
        raise InputError(f"the picture {file} needs a suffix such as .png, .pdf or .svg")
    with output_file(file) as draft:
        figure.savefig(draft, format=file.suffix[1:].lower(), bbox_inches="tight")
