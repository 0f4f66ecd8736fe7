"""A domain as the points at which a picture samples fields, and how to draw the samples.

Sampling resolves high-order and curved cells, and what rank 0 receives does not grow with the mesh.
A `PixelView` is a grid of pixels, each of which shows one point: `PlaneView` looks straight at a 2D
domain or at a section, and `SolidView` at a 3D domain from outside. `LineView` is a row of points
in a 1D domain, where functions are curves and numbers on cells are steps.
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

from rtpost._mesh import domain as meshes
from rtpost._mesh.domain import Domain
from rtpost._mesh.functions.points import LocatedPoints
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_bounding_box, global_offset
from rtpost.plot._figure import BLUE, GREY, INK, RED, Draw
from rtpost.plot._focus import VIEW_DIRECTION, Focus, node_bounding_box
from rtpost.plot._surfaces import AxisPlane, Camera, Rays, cells_near_plane, facet_lines

type Plane = tuple[str, float]  # as users give it, such as ("z", 0.5)
type Part = tuple[Callable[[np.ndarray], np.ndarray], str]  # such as (np.real, "Re p")

_AXES = ("x", "y", "z")
_MAX_ASPECT = 8  # beyond this ratio of its sides, a domain is stretched to be seen
_MAX_CELLS_DRAWN = 20_000  # more would merge into a blot
_PLANE_SHIFT = 1e-7  # of the domain's extent; a section is moved by this, off any facets
_NEGLIGIBLE_IMAGINARY = 1e-8  # relative to the function's largest modulus
_EDGE_COLOUR = "#3d4a5c"
_SMOOTHING: dict[str, Any] = {"interpolation": "bilinear", "interpolation_stage": "rgba"}

# The axes of a solid view are the columns: to the right, upwards, and away from the viewer.
_RIGHT = np.array([VIEW_DIRECTION[1], -VIEW_DIRECTION[0], 0]) / np.hypot(*VIEW_DIRECTION[:2])
_VIEW_AXES = np.column_stack([_RIGHT, np.cross(_RIGHT, VIEW_DIRECTION), VIEW_DIRECTION])
_LIGHT = np.array([0.53, 0.12, 0.84])  # the direction towards the light
_CREASE_COSINE = np.cos(np.radians(25))  # normals that differ by more are parted by a line
# The small coordinate axes in a corner: their lines, their names, and the units of their ends.
_AXIS_LINE = {"arrowstyle": "-", "color": GREY, "lw": 0.6, "shrinkA": 0, "shrinkB": 0}
_AXIS_NAME: dict[str, Any] = {"ha": "center", "va": "center", "size": "x-small", "c": GREY}
_AXIS_UNITS: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}

# For a line view.
_EVEN_POINTS = 1500  # spread evenly over the domain
_MAX_SAMPLED_CELLS = 4000  # of each rank, that get points of their own
# Reference coordinates. The first and the last lie just inside the cell, so that jumps show.
_POINTS_IN_CELL = np.array([1e-4, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1 - 1e-4])
_MAX_INTERFACES = 60  # of more than these, none is marked


class PixelView(ABC):
    """A grid of about `pixels`² pixels, between the corners `frame` (2, 2) of the picture.

    `x` and `y` are the centres of its columns and rows. Making it is collective; only rank 0 can
    draw.
    """

    focus: Focus
    _points: LocatedPoints | Rays  # the point that each pixel shows, row by row

    def __init__(self, domain: Domain, frame: np.ndarray, pixels: int) -> None:
        self._domain, (self._low, self._high) = domain, frame
        width, height = self._high - self._low
        self._aspect_ratio = float(np.clip(height / width, 1 / _MAX_ASPECT, _MAX_ASPECT))
        counts = pixels * self._aspect_ratio ** np.array([-0.5, 0.5])
        self.x, self.y = (
            start + (end - start) * (np.arange(count) + 0.5) / count
            for start, end, count in zip(*frame, counts.astype(int), strict=True)
        )

    @abstractmethod
    def in_plane(self, vectors: np.ndarray) -> np.ndarray:
        """The two components of `vectors` (..., dim) in the plane of the picture."""

    @abstractmethod
    def include_cell_edges(self) -> bool:
        """Have `decorate` draw the cells' edges unless they are too many. Collective.

        Returns whether they will be drawn.
        """

    @abstractmethod
    def decorate(self, ax: Axes, title: str, *, ticks: bool = True) -> None:
        """Outline the domain and its regions, and set the limits and the labels."""

    def values(self, function: Any) -> np.ndarray:
        """A function as (rows, columns, ...), NaN outside the domain. Collective."""
        return self._as_grid(self._points.values(function))

    def cellwise(self, values: np.ndarray) -> np.ndarray:
        """A number that is given for each owned cell, as (rows, columns). Collective."""
        return self._as_grid(self._points.cellwise(values))

    def panel_size(
        self, inches: float = 3.6, margins: tuple[float, float] = (1.7, 0.9)
    ) -> tuple[float, float]:
        """A panel's size in inches, if the domain is to cover about a square of side `inches`.

        The default `margins` leave room for a title and a colour bar.
        """
        width = inches * min(self._aspect_ratio**-0.5, 1.7, 1.3 / self._aspect_ratio)
        return max(width + margins[0], 2.0), width * self._aspect_ratio + margins[1]

    def paint(self, ax: Axes, values: np.ndarray, **style: Any) -> AxesImage:
        """Colour the pixels. The `style` is that of `imshow`."""
        (left, bottom), (right, top) = self._low, self._high
        extent = left, right, bottom, top
        return ax.imshow(values, origin="lower", extent=extent, **_SMOOTHING, **style)

    def _set_frame(self, ax: Axes, title: str, margin: float) -> None:
        width, height = size = self._high - self._low
        (left, bottom), (right, top) = self._low - margin * size, self._high + margin * size
        ax.set(xlim=(left, right), ylim=(bottom, top), frame_on=False)
        ax.set_aspect(self._aspect_ratio * width / height)
        ax.set_title(title, size="medium")

    def _as_grid(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, len(self.x), *values.shape[1:])


def choose_view(domain: Domain, focus: Focus, plane: Plane | None, pixels: int = 440) -> PixelView:
    """A solid view in 3D, unless a `plane` is chosen; otherwise a plane view. Collective."""
    if domain.dim == 3 and plane is None:
        return SolidView(domain, focus, pixels * 4 // 3)  # its lines are drawn in pixels too
    return PlaneView(domain, focus, plane, pixels)


class PlaneView(PixelView):
    """The box of `focus` in a 2D domain, or its section by `plane` in 3D, seen from above."""

    def __init__(self, domain: Domain, focus: Focus, plane: Plane | None, pixels: int) -> None:
        self.focus, self._title_suffix, self._plane = focus, "", None
        if plane is not None:
            self._plane = _checked_plane(plane, domain)
            self._title_suffix = f"  ({plane[0]} = {plane[1]:.4g})".replace("-", "−")
        self._axes = [k for k in range(domain.dim) if not self._plane or k != self._plane[0]]
        super().__init__(domain, np.array([focus.low, focus.high])[:, self._axes], pixels)
        outline = facet_lines(domain, meshes.boundary_and_interface_facets(domain), self._plane)
        self._strokes = [(outline, 1.1, INK)]  # lines, with their width and colour
        points = np.stack(np.meshgrid(self.x, self.y), -1).reshape(-1, 2)
        if self._plane:
            points = np.insert(points, *self._plane, axis=1)
        self._points = LocatedPoints(domain.mesh, points[: None if domain.comm.rank == 0 else 0])

    def in_plane(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[..., self._axes]

    def include_cell_edges(self) -> bool:
        domain = self._domain
        cells = domain.comm.allreduce(int(cells_near_plane(domain, self._plane).sum()))
        if few := cells <= _MAX_CELLS_DRAWN:
            every = np.ones((meshes.num_owned_cells(domain), domain.dim + 1), bool)
            width = np.clip(9 / (1 + cells) ** 0.5, 0.08, 0.5)
            self._strokes.insert(0, (facet_lines(domain, every, self._plane), width, _EDGE_COLOUR))
        return few

    def decorate(self, ax: Axes, title: str, *, ticks: bool = True) -> None:
        for lines, width, colour in self._strokes:
            strokes = LineCollection(list(lines), linewidths=width, colors=colour, zorder=3)
            strokes.set_capstyle("round")
            ax.add_collection(strokes, autolim=False)
        self._set_frame(ax, title + self._title_suffix, 0.015)
        if ticks:
            ax.set(xlabel=_AXES[self._axes[0]], ylabel=_AXES[self._axes[1]])
            ax.tick_params(labelsize="small", color=GREY)
            for axis, share in ((ax.xaxis, 1 / self._aspect_ratio), (ax.yaxis, self._aspect_ratio)):
                bins = max(round(4 * min(share, 1)), 1)
                axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=1))
                axis.get_offset_text().set(size="small")
        else:
            ax.set_axis_off()


def _checked_plane(plane: Plane, domain: Domain) -> AxisPlane:
    """The user's `plane`, such as ("z", 0.5), as an axis and a coordinate just off any facets."""
    if domain.dim == 2:
        raise InputError("plane chooses a slice of a 3D domain, and this one is 2D")
    name, level = plane if isinstance(plane, tuple | list) and len(plane) == 2 else ("", 0.0)
    if name not in _AXES or not isinstance(level, Real):
        raise InputError(f'plane must be an axis and a number, such as ("z", 0.5), not {plane!r}')
    axis = _AXES.index(name)
    low, high = (ends[axis] for ends in node_bounding_box(domain))
    if not low <= level <= high:
        raise InputError(
            f"the plane {name} = {level} misses the domain, "
            f"in which {name} runs from {low:g} to {high:g}"
        )
    # A plane along facets would meet the cells on both sides of it, or on neither.
    step = _PLANE_SHIFT * (high - low)
    return axis, level + step if level + step < high else level - step


class SolidView(PixelView):
    """The box of `focus` in a 3D domain, seen from outside, with the nearest corner cut away."""

    def __init__(self, domain: Domain, focus: Focus, pixels: int) -> None:
        self.focus, sides = focus, np.subtract(focus.high, focus.low)
        # The scene is the box, with its longest side made 1 and no other side very short.
        scale = np.maximum(sides / sides.max(), 1 / _MAX_ASPECT) / sides
        hull = domain.mesh.geometry.x - focus.low
        if focus.zoomed:
            hull = np.array([*product((0, 1), repeat=3)]) * sides
        low, high = global_bounding_box(domain.comm, hull * scale @ _VIEW_AXES[:, :2])
        super().__init__(domain, np.array([low - 0.02, high + 0.02]), pixels)
        origin = focus.low + _VIEW_AXES[:, :2] @ (self.x[0], self.y[0]) / scale
        steps = np.diff(self.x)[0], np.diff(self.y)[0]
        matrix = scale[:, None] * _VIEW_AXES / (*steps, steps[0])
        camera = Camera(origin, matrix, (len(self.x), len(self.y)))
        self._points = rays = Rays(domain, focus, camera)
        self._depths, normals = self._as_grid(rays.depths), self._as_grid(rays.normals / scale)
        self._normals = normals / np.linalg.norm(normals, axis=-1, keepdims=True)
        self._regions = self.cellwise(meshes.region_numbers(domain))
        self._cells: np.ndarray | None = None

    def in_plane(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ _VIEW_AXES[:, :2]

    def include_cell_edges(self) -> bool:
        comm, owned = self._domain.comm, meshes.num_owned_cells(self._domain)
        cells = self.cellwise(global_offset(comm, owned) + np.arange(owned))
        if few := comm.bcast(len(np.unique(cells)) <= _MAX_CELLS_DRAWN / 4):
            self._cells = cells
        return few

    def decorate(self, ax: Axes, title: str, *, ticks: bool = True) -> None:
        shade = np.zeros((*self._depths.shape, 4))
        shade[..., 3] = np.nan_to_num(0.06 + 0.13 * (0.84 - self._normals @ _LIGHT)).clip(0, 1)
        if self._cells is not None:
            shade[_border_pixels(self._cells, _unequal)] = to_rgba(_EDGE_COLOUR, 0.6)
        shade[self._outline_pixels()] = to_rgba(INK, 0.9)
        self.paint(ax, shade, zorder=3)
        self._set_frame(ax, title, 0)
        self._draw_coordinate_axes(ax)
        ax.set(xticks=[], yticks=[])
        ax.set_xlabel(self._caption(), size="x-small", color=GREY)

    def _outline_pixels(self) -> np.ndarray:
        """The pixels at silhouettes, at creases, and between regions."""
        shown = np.isfinite(self._depths)
        # A silhouette is where the depth changes by more than the surface's slope explains.
        slopes = 1 / abs(self._normals @ VIEW_DIRECTION).clip(1e-3)
        depths = np.stack([self._depths, slopes], -1)
        return (
            _border_pixels(shown, np.not_equal)
            | _border_pixels(self._regions, _unequal)
            | _border_pixels(self._normals, lambda a, b: (a * b).sum(-1) < _CREASE_COSINE)
            | _border_pixels(depths, lambda a, b: abs(a - b)[..., 0] > 2 * (a + b)[..., 1])
        )

    def _draw_coordinate_axes(self, ax: Axes) -> None:
        for name, direction in zip("xyz", _VIEW_AXES[:, :2], strict=True):
            start, end = (0.06, 0.02), 14 * direction
            ax.annotate(name, start, end, **_AXIS_UNITS, **_AXIS_NAME, arrowprops=_AXIS_LINE)

    def _caption(self) -> str:
        """The text under the picture: the size of what is shown, and where it is cut open."""
        focus, sides = self.focus, np.subtract(self.focus.high, self.focus.low)
        size, lines = " × ".join(f"{side:.3g}" for side in sides), []
        if focus.zoomed:
            lines.append(f"a part of size {size}")
        elif sides.max() > _MAX_ASPECT * sides.min():
            lines.append(f"{size}, not to scale")
        if focus.cut:
            digits = 2 - np.floor(np.log10(sides)).astype(int)
            place = (f"{round(x, d) + 0:.12g}" for x, d in zip(focus.cut, digits, strict=True))
            lines.append(f"cut open to ({', '.join(place)})")
        return "\n".join(lines).replace("-", "−")


def is_nearly_real(values: np.ndarray, size: float) -> bool:
    """Whether the imaginary parts of a function of this `size` are mere rounding errors."""
    return not (abs(values.imag) > _NEGLIGIBLE_IMAGINARY * size).any()


def _unequal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return abs(first - second) > 0  # and so not where either is NaN


def _border_pixels(
    image: np.ndarray, differ: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """The pixels that `differ` from the next one up or to the right."""
    found = np.zeros(image.shape[:2], bool)
    found[:-1] = differ(image[:-1], image[1:])
    found[:, :-1] |= differ(image[:, :-1], image[:, 1:])
    return found


class LineView:
    """Points along `domain`, which crowd where its cells do. Collective; only rank 0 can draw."""

    def __init__(self, domain: Domain, plane: object) -> None:
        if plane is not None:
            raise InputError("plane chooses a slice of a 3D domain, and this one is 1D")
        comm, ends = domain.comm, meshes.corners(domain)[..., 0]
        (self._low,), (self._high,) = meshes.bounding_box(domain)
        sampled_cells = ends[np.argsort(ends[:, 0])[:: len(ends) // _MAX_SAMPLED_CELLS + 1]]
        in_cells = (sampled_cells[:, :1] + np.diff(sampled_cells) * _POINTS_IN_CELL).ravel()
        even = np.linspace(self._low, self._high, _EVEN_POINTS)
        self.x = np.unique(np.concatenate([even, *comm.allgather(in_cells)]))
        self._points = LocatedPoints(domain.mesh, self.x[: None if comm.rank == 0 else 0, None])
        own_outline = ends[:, ::-1][meshes.boundary_and_interface_facets(domain)]
        outline = np.unique(np.concatenate(comm.allgather(own_outline)))
        self._interfaces = outline[1:-1] if len(outline) <= _MAX_INTERFACES else outline[:0]

    def values(self, function: Any) -> np.ndarray:
        """A function, or the one component of a flux, at the points. Collective."""
        return self._points.values(function).ravel()

    def curve(self, ax: Axes, values: np.ndarray, symbol: str, part: Part | None) -> None:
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

    def steps(self, by_cell: np.ndarray, title: str, label: str, decades: float = np.inf) -> Draw:
        """Sample a number that is given for each owned cell, and return its drawing. Collective.

        The scale is logarithmic, and spans so many `decades` at most.
        """
        values = self._points.cellwise(by_cell)

        def draw(ax: Axes) -> None:
            top = np.nanmax(values) or 1.0
            bottom = min(max(np.nanmin(values), top / 10**decades), top / 2)
            ax.plot(self.x, values.clip(bottom), color=BLUE, drawstyle="steps-mid")
            ax.set(yscale="log", ylim=(bottom / 2, top * 2), ylabel=label)
            self.decorate(ax, title)

        return draw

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
