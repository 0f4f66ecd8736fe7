"""The jobs that open a script or a CAD file, and that measure and mesh the model that is open."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

import gmsh
import numpy as np

from rtpost._geometry.worker.gmsh_comparison import (
    crack_fault,
    discrete_sides,
    gaps_and_alterations,
    mismatch,
)
from rtpost._geometry.worker.gmsh_knots import Knots, spline_knots
from rtpost._geometry.worker.gmsh_session import (
    MODEL_OPTIONS,
    NOUN,
    Entity,
    entities,
    entity_number,
    export_mesh,
    gmsh_failures,
    is_discrete,
    limit_sizes,
    physical_groups,
    session,
)

_ROUND = ("Circle", "Cylinder", "Cone", "Sphere", "Torus")  # gmsh's types of entity
_MERGED_GAP = 3e-7  # in the file's unit: the widest that OpenCASCADE's Boolean operations close
_MEASURE_ERROR = 1e-6  # relative, allowed for in OpenCASCADE's lengths and areas


def open_script(path: str) -> None:
    """Run a .geo file."""
    with session(MODEL_OPTIONS):
        gmsh.parser.parse(path)  # unlike `open` and `merge`, this does not run `path`.opt
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()  # last, since it holds the groups of both kernels
        gmsh.model.mesh.unpartition()
        gmsh.option.setNumber("Mesh.ToleranceEdgeLength", 0)  # it drops short sides


def open_cad(path: str) -> None:
    """Read STEP or BREP geometry, with touching parts joined and a group for each entity."""
    with session(MODEL_OPTIONS):
        gmsh.model.occ.importShapes(path, highestDimOnly=False)
        gmsh.model.occ.synchronize()
        if (dim := gmsh.model.getDimension()) < 1:
            return
        notes = _drop_loose_parts(dim)
        if len(entities(dim)) > 1:
            notes += _join_parts(dim)
        gmsh.model.setAttribute("alterations", notes)
        for of, tag in entities(dim) + entities(dim - 1):
            gmsh.model.addPhysicalGroup(of, [tag], tag)


def _drop_loose_parts(dim: int) -> list[str]:
    """Remove what belongs to no part of the dimension `dim`, with a note if it could bound one."""
    sides = len(entities(dim - 1))
    for lower in range(dim - 1, -1, -1):
        # OpenCASCADE keeps those of them that are embedded in a part.
        loose = [one for one in entities(lower) if not len(gmsh.model.getAdjacencies(*one)[0])]
        gmsh.model.occ.remove(loose)
        gmsh.model.occ.synchronize()
    if not (dropped := sides - len(entities(dim - 1))):
        return []
    return [
        f"The file has {NOUN[dim - 1]}s that bound no {NOUN[dim]} ({dropped} of them). "
        "They are left out, and so is any body that they outline."
    ]


def _join_parts(dim: int) -> list[str]:
    """Let parts that touch share their sides, with a note if a gap there cannot be measured."""

    def curved_sides() -> tuple[int, float]:
        """The number of curved sides between parts, and the measure of the outer ones."""
        flat = ("Point", "Line", "Plane")
        curved = {one for one in entities(dim - 1) if gmsh.model.getType(*one) not in flat}
        outer = {one for one in curved if len(gmsh.model.getAdjacencies(*one)[0]) < 2}
        return len(curved - outer), sum(gmsh.model.occ.getMass(*one) for one in outer)

    interfaces, measure = curved_sides()
    gmsh.model.occ.removeAllDuplicates()  # users name sides by the tags that this call leaves
    gmsh.model.occ.synchronize()
    interfaces_now, measure_now = curved_sides()
    # If a flat side takes the place of a curved one, only the measure shows it.
    if interfaces_now == interfaces and measure_now >= (1 - _MEASURE_ERROR) * measure:
        return []
    return [
        "Parts are joined along curved sides that agree to the file's tolerance, which is at least "
        "1e-7 of its unit. The results leave out any film or gap between them."
    ]


def mesh_options(*names: str) -> list[float]:
    """The values of gmsh's options `Mesh.<name>`."""
    return [gmsh.option.getNumber(f"Mesh.{name}") for name in names]


def drop_mesh(structure_too: bool) -> None:
    """Forget the mesh and, if `structure_too`, which parts a script wants structured."""
    with gmsh_failures():
        gmsh.model.mesh.clear([entity for entity in entities()[::-1] if not is_discrete(*entity)])
        if structure_too:
            gmsh.model.mesh.removeConstraints()


def parameter_ranges() -> dict[int, tuple[np.ndarray, list[Knots]]]:
    """The bounds (2, dim) and the knots of the parameters of each entity that may be curved.

    The keys are the entities' numbers. A round entity has no list of knots, since its curvature can
    hide nothing between samples.
    """
    with gmsh_failures():
        splines, found = spline_knots(), {}
        for side in (one for dim in range(1, gmsh.model.getDimension()) for one in entities(dim)):
            kind = gmsh.model.getType(*side)
            flat = kind.startswith(("Line", "Plane", "Discrete")) or _is_collapsed(side)
            if side in splines or not flat:
                bounds = np.array(gmsh.model.getParametrizationBounds(*side))
                one_span = [] if kind in _ROUND else [(np.empty(0), 0)] * side[0]
                found[entity_number(*side)] = bounds, splines.get(side, one_span)
        return found


def is_inside_entity(number: int, parameters: np.ndarray) -> np.ndarray:
    """Which of the `parameters` (n, dim) lie within the entity `number`, which may be trimmed."""
    tag, dim = divmod(number, 4)
    with gmsh_failures():
        if gmsh.model.getType(dim, tag) == "Surface":  # the built-in kernel says yes to all
            edges = len(gmsh.model.getAdjacencies(dim, tag)[1])
            # A triangle has half of the unit square, and the holes of any other face are unknown.
            return (edges == 4) | (edges == 3) & (parameters[:, 1] <= parameters[:, 0])
        return np.array([gmsh.model.isInside(dim, tag, one, True) for one in parameters], bool)


def evaluate(numbers: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points (n, 3) and the tangents (n, dim, 3) of entities, at `parameters` (n, dim)."""
    points, tangents = np.empty((len(numbers), 3)), np.empty((*parameters.shape, 3))
    with gmsh_failures():
        for number in np.unique(numbers).tolist():
            own, (tag, dim) = numbers == number, divmod(number, 4)
            points[own], tangents[own] = _points_and_tangents(dim, tag, parameters[own].ravel())
    return points, tangents


def mesh_model(
    sizes: np.ndarray, growth: float, least: float, curved: Collection[int]
) -> tuple[dict[str, Any], bool]:
    """Mesh the model. Returns the fields of an `ElementMesh`, and whether it can be meshed anew.

    It cannot if a script has worked on its own mesh, as by opening a crack. If there are `curved`
    entities, given by their numbers, the cells are straight, since the caller bends them. See
    `limit_sizes` for the other arguments.
    """
    mesh, dim = gmsh.model.mesh, gmsh.model.getDimension()
    with gmsh_failures():
        given, scripted = discrete_sides(dim), len(mesh.getElementTypes(dim)) > 0
        if dim > 1 and not scripted:
            if curved:
                gmsh.option.setNumber("Mesh.ElementOrder", 1)
            limit_sizes(sizes, growth, least)
            _generate_mesh(dim)
        if curved:
            mesh.setOrder(1)
        if dim > 1 and (fault := mismatch(dim, scripted=scripted)):
            cure = "remove the script's Mesh command, or " if scripted else ""
            raise RuntimeError(
                f"{fault}; {cure}see whether the boundary crosses or touches itself, "
                "or an extrusion with Layers was changed afterwards"
            )
        if scripted and given and (fault := crack_fault(dim, curved)):
            raise RuntimeError(fault)
        groups, notes = physical_groups(), []
        unnamed = [entity for entity in entities(dim) if not groups[entity]]
        if not gmsh.model.getPhysicalGroups(dim) or gmsh.option.getNumber("Mesh.SaveAll"):
            unnamed = []
        if unnamed:
            notes.append(
                f"The {NOUN[dim]}s in no physical group are left out, "
                f"as in gmsh's own files: {', '.join(str(tag) for _, tag in unnamed)}."
            )
        if dim == 3 and gmsh.model.getPhysicalGroups(2) and not gmsh.model.getPhysicalGroups(3):
            notes.append(
                "Only surfaces are in physical groups, but the results refer to the solid that "
                "they bound, and not to a shell. Add a Physical Volume if that is meant."
            )
        if given and given == discrete_sides(dim):
            notes.append("Some sides are given as a mesh, so the results refer to their facets.")
        listed = export_mesh({entity: of for entity, of in groups.items() if entity not in unnamed})
        notes += _note_if_small(listed["points"])
        listed |= gaps_and_alterations(listed, given, curved, scripted=scripted)
        return listed | {"notes": tuple(notes)}, not (scripted and given)


def _note_if_small(points: np.ndarray) -> list[str]:
    """A note if OpenCASCADE's absolute tolerance is large beside the model with these `points`."""
    size = abs(points - points[:1]).max(initial=0)
    if not (gmsh.model.occ.getEntities(2) and 0 < size < 1e4 * _MERGED_GAP):
        return []
    return [
        f"OpenCASCADE may merge sides that are up to {_MERGED_GAP:.0e} apart, which is "
        f"{_MERGED_GAP / size:.0e} of this model's size, so a thin film or gap may be lost. "
        "Write the geometry in a smaller unit, and convert it with `scale`."
    ]


def _points_and_tangents(
    dim: int, tag: int, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points (n, 3) and the tangents (n, dim, 3) of one entity, at flattened `parameters`."""
    model = gmsh.model
    # The built-in kernel twists a face exactly, but its edges are rough splines. The face wins.
    if dim == 1 and model.getType(dim, tag) == "Nurb":
        for face in model.getAdjacencies(dim, tag)[0]:
            if model.getType(2, face) != "Surface":
                continue
            ends = np.ravel(model.getParametrizationBounds(dim, tag))
            start, end = corners = model.reparametrizeOnSurface(dim, tag, ends, face).reshape(2, 2)
            # That leaves out the rim of a hole, and an edge that has been moved off its face.
            if np.isin(corners, (0, 1)).all() and _is_helix(tag, face, ends, corners):
                slope = (end - start) / (ends[1] - ends[0])
                along = start + np.outer(parameters - ends[0], slope)
                points, tangents = _points_and_tangents(2, face, along.ravel())
                return points, slope[None] @ tangents
    points = model.getValue(dim, tag, parameters).reshape(-1, 3)
    return points, model.getDerivative(dim, tag, parameters).reshape(-1, dim, 3)


def _is_helix(curve: int, face: int, ends: np.ndarray, corners: np.ndarray) -> bool:
    """Whether a `curve` is the spline that gmsh lays through a helix at a twisted `face`'s edge.

    The curve's parameter runs between its `ends`, and the face's between its `corners`.
    """
    spans = int(gmsh.option.getNumber("Geometry.ExtrudeSplinePoints"))
    own = gmsh.model.getValue(1, curve, np.linspace(ends[0], ends[1], spans + 1))
    exact = gmsh.model.getValue(2, face, np.linspace(corners[0], corners[1], 3 * spans + 1).ravel())
    steps, noise = np.diff(exact.reshape(-1, 3), axis=0), 1e-12 * abs(own).max()
    winding = np.ptp(np.linalg.norm(steps, axis=1)) <= noise < np.ptp(steps, axis=0).max()
    return bool(winding and abs(own - exact.reshape(-1, 3)[::3].ravel()).max() <= noise)


def _generate_mesh(dim: int) -> None:
    """Mesh the model in `dim` dimensions. In 2D, the members of a compound keep their own cells."""
    before = entities()
    gmsh.option.setNumber("Mesh.CompoundClassify", 0)
    _tell_curves_apart()
    gmsh.model.mesh.generate(dim)
    # A compound becomes a new part, whose cells cut across its members. Those keep their own cells,
    # and only the surfaces of a solid need the new ones.
    if dim == 2 and (compounds := sorted(set(entities()).difference(before), reverse=True)):
        gmsh.model.mesh.clear(compounds)
        gmsh.model.removeEntities(compounds)


def _tell_curves_apart() -> None:
    """Give two segments to each curve that would have the same single segment as another."""
    between = defaultdict(list)
    for _, tag in entities(1):
        faces, ends = gmsh.model.getAdjacencies(1, tag)
        if len(faces) and len(set(ends)) == 2 and not is_discrete(1, tag):
            between[frozenset(ends)].append(tag)
    if twins := [tag for tags in between.values() if len(tags) > 1 for tag in tags]:
        gmsh.model.mesh.generate(1)
        for tag in twins:
            if not len(gmsh.model.mesh.getNodes(1, tag)[0]):
                gmsh.model.mesh.setTransfiniteCurve(tag, 3)
        drop_mesh(structure_too=False)


def _is_collapsed(side: Entity) -> bool:
    """Whether a `side` is a curve without length, as at the pole of a sphere."""
    unknown = side[0] == 1 and gmsh.model.getType(*side) == "Unknown"
    return unknown and len(set(gmsh.model.getAdjacencies(*side)[1])) < 2
