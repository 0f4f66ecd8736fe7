"""The band diagram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtpost._driver.band_structure import Bands
from rtpost._driver.quantity import Quantity
from rtpost._driver.table import inner_ends
from rtpost._errors import InputError
from rtpost._guard import guarded
from rtpost.plot._canvas import BLUE, CHART_SIZE, GREY, ORANGE, SAND, File, picture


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
            if high - low > 0.05 * (np.nanmax(values) - np.nanmin(values)):
                place, text = (
                    (0.5, (low + high) / 2),
                    "gap from {} to {}".format(*inner_ends(low, high, 5)),
                )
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
        return picture(comm, draw, CHART_SIZE, ax, path)
