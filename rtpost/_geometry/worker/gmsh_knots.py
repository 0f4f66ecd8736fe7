"""The knots and degrees of the splines in gmsh's model.

gmsh has no call that gives them, so they are read from the files that it writes of the model.
"""

import re
import tempfile
from pathlib import Path

import gmsh
import numpy as np

from rtpost._geometry.worker.gmsh_session import Entity, entities

type Knots = tuple[np.ndarray, int]  # the distinct knots along one parameter, and the degree

_NO_SPLINE: Knots = (np.empty(0), 0)
_ANALYTIC = ("Line", "Circle", "Ellipse", "Plane", "Cylinder", "Cone", "Sphere", "Torus")
# A curve in an unrolled script: its kind, its tag, its points, and any knots.
_SCRIPTED_CURVE = re.compile(r"^(\w+)\((\d+)\) = \{([^}]*)\}(?:\s*Knots \{([^}]*)\})?", re.M)
_SCRIPTED_DEGREE = 7  # enough samples for cubics whose knots are not quite where they are assumed


def spline_knots() -> dict[Entity, list[Knots]]:
    """The knots along each parameter of the curves and surfaces that are made from splines.

    The degree is 0 along a parameter that belongs to no spline, such as an angle of revolution.
    """
    sides = [one for dim in range(1, gmsh.model.getDimension()) for one in entities(dim)]
    cascade = set(gmsh.model.occ.getEntities())
    with tempfile.TemporaryDirectory(prefix="rtpost-") as folder:
        free = [
            one for one in sides if one in cascade and gmsh.model.getType(*one) not in _ANALYTIC
        ]
        found = _opencascade_knots(free, Path(folder, "side.brep"))
        if scripted := [one for one in sides if one not in cascade]:
            found |= _built_in_kernel_knots(scripted, Path(folder, "model.geo_unrolled"))
    return {one: knots for one, knots in found.items() if any(degree for _, degree in knots)}


def _opencascade_knots(sides: list[Entity], path: Path) -> dict[Entity, list[Knots]]:
    """The knots of OpenCASCADE's `sides`, read from a BREP file at `path`.

    Each side is written alone, so that its record is the first in its table.
    """
    found = {}
    gmsh.option.setNumber("Geometry.OCCExportOnlyVisible", 1)
    gmsh.model.setVisibility(entities(), False)
    for side in sides:
        gmsh.model.setVisibility([side], True)
        gmsh.write(str(path))
        gmsh.model.setVisibility([side], False)
        words = path.read_text().split()
        start, end = ("Curves", "Polygon3D") if side[0] == 1 else ("Surfaces", "Triangulations")
        if record := words[words.index(start) + 2 : words.index(end)]:
            numbers = np.array(record, float)
            found[side] = [_curve_knots(numbers)] if side[0] == 1 else _surface_knots(numbers)
    gmsh.model.setVisibility(entities(), True)
    return found


def _curve_knots(record: np.ndarray) -> Knots:
    """The knots in a curve's record of the BREP format, which starts with its kind."""
    match record[0]:
        case 6:  # Bézier: rational, degree, control points
            return np.empty(0), int(record[2])
        case 7:  # B-spline: rational, periodic, degree, two counts, control points, knots
            rational, periodic, degree, points, count = record[1:6].astype(int)
            knots = record[6 + points * (3 + rational) :: 2][:count]
            return _periodically_extended(knots, periodic), int(degree)
        case 8:  # trimmed: two ends, curve
            return _curve_knots(record[3:])
        case 9:  # offset: distance, direction, curve
            return _curve_knots(record[5:])
    return _NO_SPLINE


def _surface_knots(record: np.ndarray) -> list[Knots]:
    """The knots in a surface's record of the BREP format, along its two parameters."""
    match record[0]:
        case 6:  # extruded: direction, curve
            return [_curve_knots(record[4:]), _NO_SPLINE]
        case 7:  # revolved: point, direction, curve
            return [_NO_SPLINE, _curve_knots(record[7:])]
        case 8:  # Bézier, and then B-spline: as for a curve, with each entry twice
            return [(np.empty(0), int(degree)) for degree in record[3:5]]
        case 9:
            rows, columns, first, second = record[7:11].astype(int)
            listed = record[11 + rows * columns * (3 + record[1:3].any()) :: 2]
            knots = listed[:first], listed[first : first + second]
            extended = map(_periodically_extended, knots, record[3:5])
            return list(zip(extended, map(int, record[5:7]), strict=True))
        case 10:  # trimmed: four ends, surface
            return _surface_knots(record[5:])
        case 11:  # offset: distance, surface
            return _surface_knots(record[2:])
    return [_NO_SPLINE, _NO_SPLINE]


def _periodically_extended(knots: np.ndarray, periodic: float) -> np.ndarray:
    """The `knots`; if `periodic`, over the nearby periods too, as a side may start anywhere."""
    if not periodic:
        return knots
    return np.add.outer(np.arange(-2, 3) * np.ptp(knots), knots[:-1]).ravel()


def _built_in_kernel_knots(sides: list[Entity], path: Path) -> dict[Entity, list[Knots]]:
    """The knots of the built-in kernel's `sides`, read from an unrolled script at `path`.

    A curve's knots are evenly spaced unless it lists them. A surface has the knots of its edges.
    """
    gmsh.write(str(path))
    found: dict[Entity, list[Knots]] = {}
    for kind, tag, points, listed in _SCRIPTED_CURVE.findall(path.read_text(errors="replace")):
        spans = points.count(",")
        if kind in ("Line", "Spline", "BSpline", "Bezier", "Nurbs") and spans > 1:
            start, end = np.ravel(gmsh.model.getParametrizationBounds(1, int(tag)))
            even = np.linspace(start, end, spans + 1)
            knots = np.unique(np.array(listed.split(","), float)) if listed else even
            found[1, int(tag)] = [(knots, _SCRIPTED_DEGREE)]
    for face in (one for one in sides if one[0] == 2 and gmsh.model.getType(*one) == "Surface"):
        found[face] = [_NO_SPLINE, _NO_SPLINE]
        for edge in found.keys() & set(gmsh.model.getBoundary([face], False, False)):
            knots = gmsh.model.reparametrizeOnSurface(*edge, found[edge][0][0], face[1])
            for axis, own in enumerate(knots.reshape(-1, 2).T):
                if np.ptp(own):
                    found[face][axis] = np.union1d(found[face][axis][0], own), _SCRIPTED_DEGREE
    return found
