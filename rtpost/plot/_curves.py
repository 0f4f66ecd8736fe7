"""Pictures of a 1D domain: functions as curves, and numbers on cells as steps."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rtpost._mesh.domain import Domain, boundary_and_interface_facets, bounding_box, corners
from rtpost._mesh.functions.points import LocatedPoints
from rtpost._runtime.errors import InputError
from rtpost.plot._figure import BLUE, GREY, INK, RED, is_nearly_real

PANEL_SIZE = (3.4, 2.1)  # inches, for one of several

_EVEN_POINTS = 1500  # spread evenly over the domain
_MAX_SAMPLED_CELLS = 4000  # of each rank, that get points of their own
# Reference coordinates. The first and the last lie just inside the cell, so that jumps show.
_POINTS_IN_CELL = np.array([1e-4, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1 - 1e-4])
_MAX_INTERFACES = 60  # of more than these, none is marked


class LineView:
    """Points along `domain`, which crowd where its cells do. Collective; only rank 0 can draw."""

    def __init__(self, domain: Domain, plane: object) -> None:
        if plane is not None:
            raise InputError("plane chooses a slice of a 3D domain, and this one is 1D")
        comm, ends = domain.comm, corners(domain)[..., 0]
        (self._low,), (self._high,) = bounding_box(domain)
        sampled_cells = ends[np.argsort(ends[:, 0])[:: len(ends) // _MAX_SAMPLED_CELLS + 1]]
        in_cells = (sampled_cells[:, :1] + np.diff(sampled_cells) * _POINTS_IN_CELL).ravel()
        even = np.linspace(self._low, self._high, _EVEN_POINTS)
        self.x = np.unique(np.concatenate([even, *comm.allgather(in_cells)]))
        self._points = LocatedPoints(domain.mesh, self.x[: None if comm.rank == 0 else 0, None])
        outline = np.unique(
            np.concatenate(comm.allgather(ends[:, ::-1][boundary_and_interface_facets(domain)]))
        )
        self._interfaces = outline[1:-1] if len(outline) <= _MAX_INTERFACES else outline[:0]

    def values(self, function: Any) -> np.ndarray:
        """A function, or the one component of a flux, at the points. Collective."""
        return self._points.values(function).ravel()

    def cellwise(self, values: np.ndarray) -> np.ndarray:
        """A number that is given for each owned cell, at the points. Collective."""
        return self._points.cellwise(values)

    def curve(
        self,
        ax: Axes,
        values: np.ndarray,
        symbol: str,
        part: tuple[Callable[[np.ndarray], np.ndarray], str] | None = None,
    ) -> None:
        """Draw a function, or a named `part` of it. A complex one shows all three by default."""
        real = is_nearly_real(values, np.nanmax(abs(values)))
        ax.axhline(0, color=GREY, linewidth=0.5)
        if part or real:
            take, label = part if part and not (real and part[0] is np.real) else (np.real, symbol)
            ax.plot(self.x, take(values), color=BLUE)
            ax.set_ylabel(label)
            return
        ax.plot(self.x, abs(values), color=INK, label=f"|{symbol}|")
        ax.plot(self.x, values.real, color=BLUE, linewidth=0.9, label=f"Re {symbol}")
        ax.plot(self.x, values.imag, color=RED, linewidth=0.9, label=f"Im {symbol}")
        ax.legend(frameon=False, fontsize="x-small")

    def steps(self, ax: Axes, values: np.ndarray, label: str, decades: float = np.inf) -> None:
        """Draw what `cellwise` returned, on a logarithmic scale of so many `decades` at most."""
        top = np.nanmax(values) or 1.0
        bottom = min(max(np.nanmin(values), top / 10**decades), top / 2)
        ax.plot(self.x, values.clip(bottom), color=BLUE, drawstyle="steps-mid")
        ax.set(yscale="log", ylim=(bottom / 2, top * 2), ylabel=label)

    def decorate(self, ax: Axes, title: str) -> None:
        """Mark the interfaces between regions, and set the limits and the labels."""
        for place in self._interfaces:
            ax.axvline(place, color=GREY, linewidth=0.7, linestyle=":")
        margin = 0.015 * (self._high - self._low)  # or the axis would hide a peak at the end
        ax.set(xlim=(self._low - margin, self._high + margin), xlabel="x")
        ax.set_title(title, size="medium")
        ax.tick_params(which="both", labelsize="small", color=GREY)
        for axis in (ax.xaxis, ax.yaxis):
            axis.get_offset_text().set(size="small")
        ax.spines[["top", "right"]].set_visible(False)
