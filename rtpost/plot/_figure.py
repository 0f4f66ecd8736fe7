"""What all pictures share: the figure, its file, its colours, and the checks of arguments."""

import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from rtpost._adapt.result import Mode, Result, modes_by_index
from rtpost._adapt.values import checked_integer
from rtpost._runtime.errors import InputError
from rtpost._runtime.files import atomic_write
from rtpost._runtime.parallel import on_root

type File = str | os.PathLike[str]

INK, GREY, BLUE, RED = "#22262b", "#7d858f", "#2166ac", "#c2402f"
SAND, ORANGE = "#f3d3ae", "#a85d12"
# Colour maps without their darkest ends, so that lines show on all of their colours.
HEAT_MAP = ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.78, 256)))
SIGNED_MAP = ListedColormap(colormaps["RdBu_r"](np.linspace(0.06, 0.94, 255)))
CHART_SIZE = (5.6, 3.9)  # inches
_DPI = 150
_NEGLIGIBLE_IMAGINARY = 1e-8  # relative to the function's largest modulus


class _NotebookFigure(Figure):
    """A figure that Jupyter shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100, bbox_inches="tight")
        return image.getvalue()


def draw_figure(
    comm: MPI.Comm,
    draw: Callable[..., object],
    size: tuple[float, float],
    ax: Axes | Sequence[Axes] | None,
    path: File | None,
    *,
    panels: int = 1,
    columns: int = 1,
) -> Figure | None:
    """Call `draw` on rank 0 with the axes of each panel, and save the figure to any `path`.

    `size` is that of one panel, in inches. Collective, but `draw` must not communicate: so every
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


def is_nearly_real(values: np.ndarray, size: float) -> bool:
    """Whether the imaginary parts of a function of this `size` are mere rounding errors."""
    return not (abs(values.imag) > _NEGLIGIBLE_IMAGINARY * size).any()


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


def checked_mode(result: Result, index: int | None) -> Mode:
    """The mode that has the number `index` in the result's table; by default its first."""
    if not (modes := modes_by_index(result)):
        raise InputError("this result has no mode to draw, since its window is empty")
    first, last = min(modes), max(modes)
    return modes[
        checked_integer(first if index is None else index, "the mode's index", first, last)
    ]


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
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(file) as draft:
            figure.savefig(draft, format=file.suffix[1:].lower(), bbox_inches="tight")
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from error
