"""A domain as a picture shows it: one sheet of pixels in 2D, and one for each slice in 3D.

Fields are sampled at the pixels. So high-order and curved cells are resolved, and what rank 0
receives does not grow with the mesh.
"""

from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.image import AxesImage
from matplotlib.transforms import Affine2D, Transform

from rtpost._errors import InputError
from rtpost._mesh.domain import Domain, is_curved
from rtpost._parallel import largest, smallest
from rtpost._points.evaluation import Probe
from rtpost.plot._canvas import GREY, INK
from rtpost.plot._lines import Cut, cells_met, facet_lines, outline_facets

type Plane = tuple[str, float]

_AXES = ("x", "y", "z")
_STACK = (0.2, 0.5, 0.8)  # heights of the slices; few modes vanish on all three
_SHEAR, _SQUASH = 0.45, 0.42  # of a stacked slice
_SLENDEREST = 8  # beyond this ratio of its sides, a domain is stretched to be seen


class View:
    """The sheets of `domain`, about `pixels` across. Collective; only rank 0 can draw them."""

    def __init__(self, domain: Domain, plane: Plane | None, pixels: int = 440) -> None:
        self._domain = domain
        low, high = _box(domain)
        self._cuts = _cuts(plane, low, high)
        self._stacked = len(self._cuts) > 1
        self._axes = [k for k in range(domain.dim) if not self._cuts[0] or k != self._cuts[0][0]]
        margin = 0.01 * (high - low) * is_curved(domain)  # cells bulge between their nodes
        self._low, self._high = (low - margin)[self._axes], (high + margin)[self._axes]
        width, height = self._high - self._low
        self._ratio = float(np.clip(height / width, 1 / _SLENDEREST, _SLENDEREST))
        self._stretch = self._ratio * width / height
        counts = pixels * self._ratio ** np.array([-0.5, 0.5]) * (0.6 if self._stacked else 1)
        self.x, self.y = (
            start + (end - start) * (np.arange(count) + 0.5) / count
            for start, end, count in zip(self._low, self._high, counts.astype(int), strict=True)
        )
        # A plane along facets would meet the cells on both sides of it, or on neither.
        self._planes = [cut and _nudged(cut, low, high) for cut in self._cuts]
        self.transforms = [self._placed(sheet) for sheet in range(len(self._cuts))]
        self._probe = Probe(domain.mesh, self._pixels()[: None if domain.comm.rank == 0 else 0])
        self._outlines = self.lines(outline_facets(domain))

    def values(self, function: Any) -> np.ndarray:
        """A function as (sheets, rows, columns, ...), NaN outside the domain. Collective."""
        return self._as_sheets(self._probe.values(function))

    def cellwise(self, values: np.ndarray) -> np.ndarray:
        """As `values`, for a number on each owned cell."""
        return self._as_sheets(self._probe.cellwise(values))

    def in_plane(self, vectors: np.ndarray) -> np.ndarray:
        """The components of `vectors` along the sheets."""
        return vectors[..., self._axes]

    def cells_shown(self) -> int:
        """How many cells the sheets meet. Collective."""
        met = sum(int(cells_met(self._domain, plane).sum()) for plane in self._planes)
        return self._domain.comm.allreduce(met)

    def lines(self, facets: np.ndarray) -> list[np.ndarray]:
        """The flagged facets (cells, dim + 1) on each sheet. Collective."""
        return [facet_lines(self._domain, facets, plane) for plane in self._planes]

    def size(self, inches: float, margins: tuple[float, float]) -> tuple[float, float]:
        """A panel's size, if the domain is to cover about a square of `inches`."""
        width, height = np.ptp(self._corners(), axis=0)
        ratio = height / width if self._stacked else self._ratio
        width = inches * min(ratio**-0.5, 1.7, 1.3 / ratio)
        labels = 0.5 * self._stacked
        return max(width + margins[0] + labels, 2.0), width * ratio + margins[1]

    def paint(self, ax: Axes, sheets: np.ndarray, **style: Any) -> AxesImage:
        """Colour the pixels. The `style` is that of `imshow`, and must fix the colours' range."""
        (left, bottom), (right, top) = self._low, self._high
        for sheet, transform in zip(sheets, self.transforms, strict=True):
            image = ax.imshow(
                sheet,
                origin="lower",
                extent=(left, right, bottom, top),
                transform=transform + ax.transData,
                interpolation="bilinear",
                interpolation_stage="rgba",
                **style,
            )
        return image

    def stroke(self, ax: Axes, lines: list[np.ndarray], width: float, colour: str = INK) -> None:
        """Draw what `lines` returned."""
        for own, transform in zip(lines, self.transforms, strict=True):
            strokes = LineCollection(list(own), linewidths=width, colors=colour, capstyle="round")
            strokes.set(transform=transform + ax.transData, zorder=3)
            ax.add_collection(strokes, autolim=False)

    def finish(self, ax: Axes, title: str, *, ticks: bool = True) -> None:
        """Outline the domain and its regions, and set the limits and the labels."""
        self.stroke(ax, self._outlines, 1.1)
        corners = self._corners()
        margin = 0.015 * np.ptp(corners, axis=0)
        (left, bottom), (right, top) = corners.min(0) - margin, corners.max(0) + margin
        ax.set(xlim=(left, right), ylim=(bottom, top), frame_on=False)
        ax.set_aspect(1 if self._stacked else self._stretch)
        if self._stacked:
            for cut, corner in zip(self._cuts, corners[::4], strict=True):
                ax.annotate(
                    _named(cut),
                    corner,
                    xytext=(2, 10),
                    textcoords="offset points",
                    horizontalalignment="right",
                    size="small",
                    color=GREY,
                )
        elif self._cuts[0]:
            title += f"  ({_named(self._cuts[0])})"
        ax.set_title(title, size="medium")
        if ticks and not self._stacked:
            ax.set(xlabel=_AXES[self._axes[0]], ylabel=_AXES[self._axes[1]])
            ax.locator_params(nbins=5)
            ax.tick_params(labelsize="small", color=GREY)
        else:
            ax.set_axis_off()

    def _pixels(self) -> np.ndarray:
        flat = np.stack(np.meshgrid(self.x, self.y), -1).reshape(-1, 2)
        return np.concatenate([np.insert(flat, *at, axis=1) if at else flat for at in self._planes])

    def _as_sheets(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, len(self.y), len(self.x), *values.shape[1:])

    def _placed(self, sheet: int) -> Transform:
        """From a sheet's own coordinates to those of the axes."""
        if not self._stacked:
            return Affine2D()
        width, height = self._high - self._low
        unit = Affine2D().translate(*-self._low).scale(1 / width, self._ratio / height)
        lift = 1.12 * _SQUASH * self._ratio * sheet
        return unit + Affine2D.from_values(1, 0, _SHEAR, _SQUASH, 0, lift)

    def _corners(self) -> np.ndarray:
        (left, bottom), (right, top) = self._low, self._high
        box = [(left, bottom), (right, bottom), (right, top), (left, top)]
        return np.concatenate([transform.transform(box) for transform in self.transforms])


def _box(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    nodes = domain.mesh.geometry.x.T[: domain.dim]
    low = np.array([smallest(domain.comm, axis) for axis in nodes])
    return low, np.array([largest(domain.comm, axis) for axis in nodes])


def _cuts(plane: Plane | None, low: np.ndarray, high: np.ndarray) -> list[Cut | None]:
    if len(low) == 2:
        if plane is not None:
            raise InputError("plane chooses a slice of a 3D domain, and this one is 2D")
        return [None]
    if plane is None:
        return [(2, (1 - share) * low[2] + share * high[2]) for share in _STACK]
    name, level = plane if isinstance(plane, tuple | list) and len(plane) == 2 else ("", 0.0)
    if name not in _AXES or not isinstance(level, Real):
        raise InputError(f'plane must be an axis and a number, such as ("z", 0.5), not {plane!r}')
    axis = _AXES.index(name)
    if not low[axis] <= level <= high[axis]:
        raise InputError(
            f"the plane {name} = {level} misses the domain, "
            f"in which {name} runs from {low[axis]:g} to {high[axis]:g}"
        )
    return [(axis, float(level))]


def _nudged(cut: Cut, low: np.ndarray, high: np.ndarray) -> Cut:
    axis, level = cut
    step = 1e-7 * (high[axis] - low[axis])
    return axis, level + step if level + step < high[axis] else level - step


def _named(cut: Cut | None) -> str:
    return f"{_AXES[cut[0]]} = {cut[1]:.4g}".replace("-", "−") if cut else ""
