"""A grid of pixels, each of which shows one point of a domain.

Fields are sampled at those points. So high-order and curved cells are resolved, and what rank 0
receives does not grow with the mesh.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from rtpost._mesh.domain import Domain, boundary_and_interface_facets, owned_cells, region_numbers
from rtpost._mesh.functions.evaluation import LocatedPoints
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_bounding_box, global_offset
from rtpost.plot._figure import GREY, INK
from rtpost.plot._focus import VIEW_DIRECTION, Focus, node_box
from rtpost.plot._rays import Camera, Rays
from rtpost.plot._sections import Cut, cells_met, facet_lines

SLENDEREST = 8  # beyond this ratio of its sides, a domain is stretched to be seen
MOST_CELLS_DRAWN = 20_000  # more would merge into a blot
CELL_EDGES = "#3d4a5c"


class PixelView(ABC):
    """About `pixels`² pixels between the corners `frame`. Collective; only rank 0 can draw."""

    focus: Focus
    _probe: LocatedPoints | Rays  # of the pixels' points, row by row

    def __init__(self, domain: Domain, frame: np.ndarray, pixels: int) -> None:
        self._domain, (self._low, self._high) = domain, frame
        width, height = self._high - self._low
        self._ratio = float(np.clip(height / width, 1 / SLENDEREST, SLENDEREST))
        counts = pixels * self._ratio ** np.array([-0.5, 0.5])
        self.x, self.y = (
            start + (end - start) * (np.arange(count) + 0.5) / count
            for start, end, count in zip(*frame, counts.astype(int), strict=True)
        )

    @abstractmethod
    def in_plane(self, vectors: np.ndarray) -> np.ndarray:
        """The components of `vectors` along the sheet."""

    @abstractmethod
    def find_cell_edges(self) -> bool:
        """Have `finish` draw the edges of the cells, unless they are too many. Collective."""

    @abstractmethod
    def finish(self, ax: Axes, title: str, *, ticks: bool = True) -> None:
        """Outline the domain and its regions, and set the limits and the labels."""

    def values(self, function: Any) -> np.ndarray:
        """A function as (rows, columns, ...), NaN outside the domain. Collective."""
        return self._as_grid(self._probe.values(function))

    def cellwise(self, values: np.ndarray) -> np.ndarray:
        """As `values`, for a number on each owned cell."""
        return self._as_grid(self._probe.cellwise(values))

    def size(self, inches: float, margins: tuple[float, float]) -> tuple[float, float]:
        """A panel's size, if the domain is to cover about a square of `inches`."""
        width = inches * min(self._ratio**-0.5, 1.7, 1.3 / self._ratio)
        return max(width + margins[0], 2.0), width * self._ratio + margins[1]

    def paint(self, ax: Axes, values: np.ndarray, **style: Any) -> AxesImage:
        """Colour the pixels. The `style` is that of `imshow`."""
        (left, bottom), (right, top) = self._low, self._high
        return ax.imshow(
            values,
            origin="lower",
            extent=(left, right, bottom, top),
            interpolation="bilinear",
            interpolation_stage="rgba",
            **style,
        )

    def _frame(self, ax: Axes, title: str, margin: float) -> None:
        width, height = size = self._high - self._low
        (left, bottom), (right, top) = self._low - margin * size, self._high + margin * size
        ax.set(xlim=(left, right), ylim=(bottom, top), frame_on=False)
        ax.set_aspect(self._ratio * width / height)
        ax.set_title(title, size="medium")

    def _as_grid(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, len(self.x), *values.shape[1:])


"""A 2D domain, or a plane through a 3D one, seen from straight above."""


type Plane = tuple[str, float]

_AXES = ("x", "y", "z")


class PlaneView(PixelView):
    """The box of `focus`, or in 3D its section by `plane`."""

    def __init__(self, domain: Domain, focus: Focus, plane: Plane | None, pixels: int) -> None:
        self.focus, self._named, self._cut = focus, "", None
        if plane is not None:
            self._cut = _checked_cut(plane, domain)
            self._named = f"  ({plane[0]} = {plane[1]:.4g})".replace("-", "−")
        self._axes = [k for k in range(domain.dim) if not self._cut or k != self._cut[0]]
        super().__init__(domain, np.array([focus.low, focus.high])[:, self._axes], pixels)
        self._strokes = [
            (facet_lines(domain, boundary_and_interface_facets(domain), self._cut), 1.1, INK)
        ]
        points = np.stack(np.meshgrid(self.x, self.y), -1).reshape(-1, 2)
        if self._cut:
            points = np.insert(points, *self._cut, axis=1)
        self._probe = LocatedPoints(domain.mesh, points[: None if domain.comm.rank == 0 else 0])

    def in_plane(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[..., self._axes]

    def find_cell_edges(self) -> bool:
        domain = self._domain
        cells = domain.comm.allreduce(int(cells_met(domain, self._cut).sum()))
        if few := cells <= MOST_CELLS_DRAWN:
            every = np.ones((owned_cells(domain), domain.dim + 1), bool)
            width = np.clip(9 / (1 + cells) ** 0.5, 0.08, 0.5)
            self._strokes.insert(0, (facet_lines(domain, every, self._cut), width, CELL_EDGES))
        return few

    def finish(self, ax: Axes, title: str, *, ticks: bool = True) -> None:
        for lines, width, colour in self._strokes:
            strokes = LineCollection(list(lines), linewidths=width, colors=colour, zorder=3)
            strokes.set_capstyle("round")
            ax.add_collection(strokes, autolim=False)
        self._frame(ax, title + self._named, 0.015)
        if ticks:
            ax.set(xlabel=_AXES[self._axes[0]], ylabel=_AXES[self._axes[1]])
            ax.tick_params(labelsize="small", color=GREY)
            for axis, share in ((ax.xaxis, 1 / self._ratio), (ax.yaxis, self._ratio)):
                bins = max(round(4 * min(share, 1)), 1)
                axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=1))
                axis.get_offset_text().set(size="small")
        else:
            ax.set_axis_off()


def _checked_cut(plane: Plane, domain: Domain) -> Cut:
    if domain.dim == 2:
        raise InputError("plane chooses a slice of a 3D domain, and this one is 2D")
    name, level = plane if isinstance(plane, tuple | list) and len(plane) == 2 else ("", 0.0)
    if name not in _AXES or not isinstance(level, Real):
        raise InputError(f'plane must be an axis and a number, such as ("z", 0.5), not {plane!r}')
    axis = _AXES.index(name)
    low, high = (ends[axis] for ends in node_box(domain))
    if not low <= level <= high:
        raise InputError(
            f"the plane {name} = {level} misses the domain, "
            f"in which {name} runs from {low:g} to {high:g}"
        )
    # A plane along facets would meet the cells on both sides of it, or on neither.
    step = 1e-7 * (high - low)
    return axis, level + step if level + step < high else level - step


"""A 3D domain seen from outside, with the corner that faces the viewer cut away."""


_RIGHT = np.array([VIEW_DIRECTION[1], -VIEW_DIRECTION[0], 0]) / np.hypot(*VIEW_DIRECTION[:2])
_VIEW = np.column_stack([_RIGHT, np.cross(_RIGHT, VIEW_DIRECTION), VIEW_DIRECTION])
_LIGHT = np.array([0.53, 0.12, 0.84])
_STROKE = {"arrowstyle": "-", "color": GREY, "lw": 0.6, "shrinkA": 0, "shrinkB": 0}
_CREASE = np.cos(np.radians(25))


class SolidView(PixelView):
    """What lies within the box of `focus`, but for the part beyond its cut."""

    def __init__(self, domain: Domain, focus: Focus, pixels: int) -> None:
        self.focus, sides = focus, np.subtract(focus.high, focus.low)
        # The scene is the box, with its longest side made 1 and no other side very short.
        scale = np.maximum(sides / sides.max(), 1 / SLENDEREST) / sides
        hull = domain.mesh.geometry.x - focus.low
        if focus.zoomed:
            hull = np.array([*product((0, 1), repeat=3)]) * sides
        low, high = global_bounding_box(domain.comm, hull * scale @ _VIEW[:, :2])
        super().__init__(domain, np.array([low - 0.02, high + 0.02]), pixels)
        origin = focus.low + _VIEW[:, :2] @ (self.x[0], self.y[0]) / scale
        steps = np.diff(self.x)[0], np.diff(self.y)[0]
        matrix = scale[:, None] * _VIEW / (*steps, steps[0])
        self._probe = rays = Rays(domain, focus, Camera(origin, matrix, (len(self.x), len(self.y))))
        self._depths, normals = self._as_grid(rays.depths), self._as_grid(rays.normals / scale)
        self._normals = normals / np.linalg.norm(normals, axis=-1, keepdims=True)
        self._regions = self.cellwise(region_numbers(domain))
        self._cells: np.ndarray | None = None

    def in_plane(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ _VIEW[:, :2]

    def find_cell_edges(self) -> bool:
        comm, owned = self._domain.comm, owned_cells(self._domain)
        cells = self.cellwise(global_offset(comm, owned) + np.arange(owned))
        if few := comm.bcast(len(np.unique(cells)) <= MOST_CELLS_DRAWN / 4):
            self._cells = cells
        return few

    def finish(self, ax: Axes, title: str, *, ticks: bool = True) -> None:
        shade = np.zeros((*self._depths.shape, 4))
        shade[..., 3] = np.nan_to_num(0.06 + 0.13 * (0.84 - self._normals @ _LIGHT)).clip(0, 1)
        if self._cells is not None:
            shade[_borders(self._cells, _unequal)] = to_rgba(CELL_EDGES, 0.6)
        shade[self._outline()] = to_rgba(INK, 0.9)
        self.paint(ax, shade, zorder=3)
        self._frame(ax, title, 0)
        self._draw_directions(ax)
        ax.set(xticks=[], yticks=[])
        ax.set_xlabel(self._caption(), size="x-small", color=GREY)

    def _outline(self) -> np.ndarray:
        """The pixels at silhouettes, at creases, and between regions."""
        shown, slopes = (
            np.isfinite(self._depths),
            1 / abs(self._normals @ VIEW_DIRECTION).clip(1e-3),
        )
        depths = np.stack([self._depths, slopes], -1)
        return (
            _borders(shown, np.not_equal)
            | _borders(self._regions, _unequal)
            | _borders(self._normals, lambda a, b: (a * b).sum(-1) < _CREASE)
            | _borders(depths, lambda a, b: abs(a - b)[..., 0] > 2 * (a + b)[..., 1])
        )

    def _draw_directions(self, ax: Axes) -> None:
        for name, direction in zip("xyz", _VIEW[:, :2], strict=True):
            ax.annotate(
                name,
                (0.06, 0.02),
                xycoords="axes fraction",
                xytext=14 * direction,
                textcoords="offset points",
                ha="center",
                va="center",
                size="x-small",
                color=GREY,
                arrowprops=_STROKE,
            )

    def _caption(self) -> str:
        focus, sides = self.focus, np.subtract(self.focus.high, self.focus.low)
        size, lines = " × ".join(f"{side:.3g}" for side in sides), []
        if focus.zoomed:
            lines.append(f"a part of size {size}")
        elif sides.max() > SLENDEREST * sides.min():
            lines.append(f"{size}, not to scale")
        if focus.cut:
            digits = 2 - np.floor(np.log10(sides)).astype(int)
            place = (f"{round(x, d) + 0:.12g}" for x, d in zip(focus.cut, digits, strict=True))
            lines.append(f"cut open to ({', '.join(place)})")
        return "\n".join(lines).replace("-", "−")


def _unequal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return abs(first - second) > 0  # and so not where either is NaN


def _borders(
    image: np.ndarray, differ: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """The pixels that `differ` from the next one up or to the right."""
    found = np.zeros(image.shape[:2], bool)
    found[:-1] = differ(image[:-1], image[1:])
    found[:, :-1] |= differ(image[:, :-1], image[:, 1:])
    return found


"""The sheet that suits a domain."""


def view_of(domain: Domain, focus: Focus, plane: Plane | None, pixels: int = 440) -> PixelView:
    """A solid in 3D, unless a `plane` is chosen. Collective."""
    if domain.dim == 3 and plane is None:
        return SolidView(domain, focus, pixels * 4 // 3)  # its lines are drawn in pixels too
    return PlaneView(domain, focus, plane, pixels)
