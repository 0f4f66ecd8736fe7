"""The jobs of a `Worker("gmsh")`, which are the public functions of this module.

read_msh, mesh_loops                  return a mesh at once
open_script, open_cad, open_bodies    open a CAD model for the calls that follow
parameter_ranges, is_inside_entity, evaluate
                                      sample the open model's curves and surfaces
mesh_options, mesh_model, drop_mesh   mesh the open model
"""

import os
import resource
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from itertools import product
from typing import Any

import gmsh
import numpy as np

from rtpost._geometry.worker import gmsh_comparison, gmsh_session
from rtpost._geometry.worker.gmsh_knots import Knots, spline_knots
from rtpost._geometry.worker.gmsh_session import NOUN, Entity, entities, entity_number, is_discrete

_MODEL_OPTIONS = {"Mesh.LcIntegrationPrecision": 1e-3}  # at its default, gmsh can take minutes
# Options by which only `limit_sizes` and the largest size decide the cells' sizes.
_OWN_SIZES = {"Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.MeshSizeFromPoints": 0}

_ROUND = ("Circle", "Cylinder", "Cone", "Sphere", "Torus")  # gmsh's types of entity
_MERGED_GAP = 3e-7  # in the file's unit: the widest that OpenCASCADE's Boolean operations close
_MEASURE_ERROR = 1e-6  # relative, allowed for in OpenCASCADE's lengths and areas

# For `open_bodies`.
_SAME_PLACE = 1e-6  # a distance; OpenCASCADE's own tolerance is 1e-7
_SAME_SIZE = 1e-6  # relative; OpenCASCADE finds areas and centres by quadrature
_LOST_MEASURE = 1e-3  # relative; if a body's pieces differ more from it, the cutting has failed

type Body = tuple[str, list[np.ndarray]]  # the kind and the arrays of a `shapes.bodies.Body`


def read_msh(path: str, tags_per_element: bool) -> dict[str, Any]:
    """The mesh in a .msh file, as the fields of an `ElementMesh`.

    Version 2 of the format has `tags_per_element`, where version 4 has them per entity.
    """
    # A corrupt count would make gmsh fill all memory. A stricter limit may be in force already.
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_DATA, (2**31 + 100 * os.path.getsize(path),) * 2)
    # gmsh would give an entity the groups of all its elements. Switched, each group is an entity.
    gmsh_session.start({"Mesh.SwitchElementTags": tags_per_element, "Mesh.PartitionConvertMsh2": 0})
    gmsh.merge(path)
    own = {(dim, tag): [tag] if tag else [] for dim, tag in entities()}
    groups = own if tags_per_element else gmsh_session.physical_groups()
    return gmsh_session.export_mesh(groups) | {"cad_entities": ()}


def mesh_loops(
    loops: list[np.ndarray], sizes: np.ndarray, growth: float, largest: float, algorithm: int
) -> dict[str, Any]:
    """Triangles inside the first loop of points and outside the others, as `export_mesh` has them.

    The points become the first nodes, and the only ones on the boundary. Cells there have these
    `sizes`, and grow by `growth` per unit of distance, up to the `largest` size. `algorithm` is
    gmsh's Mesh.Algorithm.
    """
    options = {
        "Geometry.AutoCoherence": 0,
        "Mesh.Algorithm": algorithm,
        **_OWN_SIZES,
        "Mesh.MeshSizeMax": largest,
        "Mesh.Smoothing": 3,
        "Mesh.LcIntegrationPrecision": 1,  # lines stay whole, and measuring tiny ones is slow
    }
    gmsh_session.start(options)
    geo = gmsh.model.geo
    wires = []
    for loop in loops:
        points = [geo.addPoint(x, y, 0) for x, y in loop]
        lines = [geo.addLine(a, b) for a, b in zip(points, np.roll(points, -1), strict=True)]
        for line in lines:
            geo.mesh.setTransfiniteCurve(line, 2)
        wires.append(geo.addCurveLoop(lines))
    surface = geo.addPlaneSurface(wires)
    geo.synchronize()
    gmsh_session.limit_sizes(np.column_stack([np.concatenate(loops), 0 * sizes, sizes]), growth)
    gmsh.model.mesh.generate(2)
    return gmsh_session.export_mesh({(2, surface): []})


def open_script(path: str) -> None:
    """Run a .geo file."""
    gmsh_session.start(_MODEL_OPTIONS)
    gmsh.parser.parse(path)  # unlike `open` and `merge`, this does not run `path`.opt
    gmsh.model.occ.synchronize()
    gmsh.model.geo.synchronize()  # last, since it holds the groups of both kernels
    gmsh.model.mesh.unpartition()
    gmsh.option.setNumber("Mesh.ToleranceEdgeLength", 0)  # it drops short sides


def open_cad(path: str) -> None:
    """Read STEP or BREP geometry, with touching parts joined and a group for each entity."""
    gmsh_session.start(_MODEL_OPTIONS)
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


def open_bodies(listed: list[Body], holes: int, largest: float, shifts: list[np.ndarray]) -> None:
    """Build a model from the `listed` bodies: an outline, so many `holes`, and then the cuts.

    The outline less the holes is split along the sides of the cuts. Cells will have at most the
    `largest` size. Parts of the boundary that differ by one of the periodic `shifts` will be meshed
    alike.
    """
    gmsh_session.start(_MODEL_OPTIONS | _OWN_SIZES | {"Mesh.MeshSizeMax": largest})
    occ = gmsh.model.occ
    bodies = [_add_body(*body) for body in listed]
    dim, measures = bodies[0][0], [occ.getMass(*body) for body in bodies]
    pieces = occ.fragment(bodies, [])[1] if len(bodies) > 1 else [bodies]
    # OpenCASCADE does not say when it has failed, and gmsh may hang on what it then leaves.
    sums = [sum(occ.getMass(*piece) for piece in own) for own in pieces]
    if not np.allclose(sums, measures, _LOST_MEASURE, 0):
        raise RuntimeError("its parts could not be cut against each other")
    kept = set(pieces[0]).difference(*pieces[1 : 1 + holes])
    occ.remove([one for one in occ.getEntities(dim) if one not in kept], recursive=True)
    occ.synchronize()
    facets = set(gmsh.model.getBoundary(list(kept), combined=False, oriented=False))
    facets.update(*(gmsh.model.mesh.getEmbedded(*piece) for piece in kept))
    occ.remove([one for one in occ.getEntities(dim - 1) if one not in facets], recursive=True)
    occ.synchronize()
    _link_periodic_sides(dim, shifts)
    if dim == 3:  # the default leaves some very long edges on a sphere
        gmsh.option.setNumber("Mesh.Algorithm", 1)


def _add_body(kind: str, arrays: list[np.ndarray]) -> Entity:
    """Add a body to the model, and return its entity."""
    occ = gmsh.model.occ
    if kind in ("polygon", "line"):
        corners = [[occ.addPoint(*point) for point in loop] for loop in arrays]
        if kind == "line":
            return 1, occ.addLine(*corners[0])
        loops = [list(map(occ.addLine, own, np.roll(own, -1))) for own in corners]
        return 2, occ.addPlaneSurface(list(map(occ.addCurveLoop, loops)))
    ((place, reach, *radius),) = arrays
    if kind == "ellipse" and reach[0] == reach[1]:  # its crossings are then found in closed form
        return 2, occ.addPlaneSurface([occ.addCurveLoop([occ.addCircle(*place, reach[0])])])
    if kind == "ellipse":
        longer = np.eye(3)[reach.argmax()]
        return 2, occ.addDisk(*place, reach.max(), reach[:2].min(), zAxis=(0, 0, 1), xAxis=longer)
    if kind == "ball":
        return 3, occ.addSphere(*place, reach[0])
    if kind == "box":
        return 3, occ.addBox(*place, *(reach - place))
    return 3, occ.addCylinder(*place, *reach, radius[0][0])


def _link_periodic_sides(dim: int, shifts: list[np.ndarray]) -> None:
    """Give the same mesh to the parts of the boundary that differ by one of the `shifts`."""
    # In 3D the shifts are taken twice, since one may have to pass on a cut that another has made.
    for of, shift in product(range(dim - 1), shifts * (dim - 1)):
        _split_opposite_sides_alike(dim, of, shift)
    occ, sides = gmsh.model.occ, _outer_sides(dim) if shifts else []
    centres = np.array([occ.getCenterOfMass(*side) for side in sides])
    sizes = np.array([occ.getMass(*side) for side in sides])
    for shift in shifts:
        motion = np.eye(4)
        motion[:3, 3] = shift
        alike = np.isclose(sizes[:, None], sizes, _SAME_SIZE, 0)
        alike &= abs(centres[:, None] - centres - shift).max(2) < _SAME_SIZE * abs(shift).max()
        for image, source in np.argwhere(alike):
            tags = [sides[image][1]], [sides[source][1]]
            gmsh.model.mesh.setPeriodic(dim - 1, *tags, motion.ravel())


def _split_opposite_sides_alike(dim: int, of: int, shift: np.ndarray) -> None:
    """Where a region ends on one side only, put its points or curves on the opposite side too.

    `of` is 0 for the points, and 1 for the curves. `shift` leads from a side to the opposite one.
    """
    occ, sides = gmsh.model.occ, _outer_sides(dim)
    listed = gmsh.model.getBoundary(sides, combined=False, oriented=False, recursive=not of)
    rims = sorted(set(listed))
    middles, copies = np.array([_middle(rim) for rim in rims]).reshape(-1, 3), []
    for rim, middle in zip(rims, middles, strict=True):
        for step in (shift, -shift):
            known = abs(middles - middle - step).max(1).min() < _SAME_PLACE
            if not known and _lies_on(sides, middle + step):
                occ.translate(copy := occ.copy([rim]), *step)
                copies += copy
    if copies:
        occ.fragment(entities(dim), copies)
    occ.synchronize()


def _outer_sides(dim: int) -> list[Entity]:
    """The sides on the boundary of a model of this dimension."""
    return gmsh.model.getBoundary(entities(dim), oriented=False)


def _middle(rim: Entity) -> np.ndarray:
    """The place of a point, or the point at the middle of a curve's parameters."""
    ends: Any = np.mean(gmsh.model.getParametrizationBounds(*rim), axis=0) if rim[0] else []
    return gmsh.model.getValue(*rim, ends)


def _lies_on(sides: list[Entity], point: np.ndarray) -> bool:
    """Whether the `point` lies on one of the `sides`."""
    occ, probe = gmsh.model.occ, (0, gmsh.model.occ.addPoint(*point))
    found = any(0 <= occ.getDistance(*probe, *side)[0] < _SAME_PLACE for side in sides)
    occ.remove([probe])
    return found


def parameter_ranges() -> dict[int, tuple[np.ndarray, list[Knots]]]:
    """The bounds (2, dim) and the knots of the parameters of each entity that may be curved.

    The keys are the entities' numbers. A round entity has no list of knots, since its curvature can
    hide nothing between samples.
    """
    splines, found = spline_knots(), {}
    for side in (one for dim in range(1, gmsh.model.getDimension()) for one in entities(dim)):
        kind = gmsh.model.getType(*side)
        flat = kind.startswith(("Line", "Plane", "Discrete")) or _is_collapsed(side)
        if side in splines or not flat:
            bounds = np.array(gmsh.model.getParametrizationBounds(*side))
            one_span = [] if kind in _ROUND else [(np.empty(0), 0)] * side[0]
            found[entity_number(*side)] = bounds, splines.get(side, one_span)
    return found


def _is_collapsed(side: Entity) -> bool:
    """Whether a `side` is a curve without length, as at the pole of a sphere."""
    unknown = side[0] == 1 and gmsh.model.getType(*side) == "Unknown"
    return unknown and len(set(gmsh.model.getAdjacencies(*side)[1])) < 2


def is_inside_entity(number: int, parameters: np.ndarray) -> np.ndarray:
    """Which of the `parameters` (n, dim) lie within the entity `number`, which may be trimmed."""
    tag, dim = divmod(number, 4)
    if gmsh.model.getType(dim, tag) == "Surface":  # the built-in kernel says yes to all
        edges = len(gmsh.model.getAdjacencies(dim, tag)[1])
        # A triangle has half of the unit square, and the holes of any other face are unknown.
        return (edges == 4) | (edges == 3) & (parameters[:, 1] <= parameters[:, 0])
    return np.array([gmsh.model.isInside(dim, tag, one, True) for one in parameters], bool)


def evaluate(numbers: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points (n, 3) and the tangents (n, dim, 3) of entities, at `parameters` (n, dim)."""
    points, tangents = np.empty((len(numbers), 3)), np.empty((*parameters.shape, 3))
    order = np.argsort(numbers, kind="stable")
    distinct, starts = np.unique(numbers[order], return_index=True)
    for number, own in zip(distinct.tolist(), np.split(order, starts)[1:], strict=True):
        tag, dim = divmod(number, 4)
        points[own], tangents[own] = _points_and_tangents(dim, tag, parameters[own].ravel())
    return points, tangents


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


def mesh_options(*names: str) -> list[float]:
    """The values of gmsh's options `Mesh.<name>`."""
    return [gmsh.option.getNumber(f"Mesh.{name}") for name in names]


def _coarsen_default_size() -> None:
    """Let a stout solid whose points have no sizes get cells that are as large as suit high orders.

    gmsh's default is a tenth of the diagonal, which makes over a thousand cells of any block. It
    stays if a side is a spline, since larger cells would cut off more of its details.
    """
    occ, points, solids = gmsh.model.occ, entities(0), entities(3)
    if not solids or occ.getEntities(3) != solids or gmsh.model.mesh.getSizes(points).any():
        return
    if any(gmsh.model.getType(*side) not in ("Plane", *_ROUND) for side in entities(2)):
        return
    lengths = np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0)
    volume, area = (sum(occ.getMass(*one) for one in occ.getEntities(dim)) for dim in (3, 2))
    size = min(np.prod(lengths) ** (1 / 3) / 2, 4 * volume / area)  # twice a plate's thickness
    if size > np.linalg.norm(lengths) / 10:
        gmsh.model.mesh.setSize(points, size)


def mesh_model(
    sizes: np.ndarray, growth: float, least: float, curved: Collection[int]
) -> tuple[dict[str, Any], bool]:
    """Mesh the model. Returns the fields of an `ElementMesh`, and whether it can be meshed anew.

    It cannot if a script has worked on its own mesh, as by opening a crack. If there are `curved`
    entities, given by their numbers, the cells are straight, since the caller bends them. See
    `limit_sizes` for the other arguments.
    """
    mesh, dim = gmsh.model.mesh, gmsh.model.getDimension()
    given, scripted = gmsh_comparison.discrete_sides(dim), len(mesh.getElementTypes(dim)) > 0
    if dim > 1 and not scripted:
        if curved:
            gmsh.option.setNumber("Mesh.ElementOrder", 1)
        gmsh_session.limit_sizes(sizes, growth, least)
        _coarsen_default_size()
        _generate_mesh(dim)
    if curved:
        mesh.setOrder(1)
    if dim > 1 and (fault := gmsh_comparison.mismatch(dim, scripted=scripted)):
        cure = "remove the script's Mesh command, or " if scripted else ""
        raise RuntimeError(
            f"{fault}; {cure}see whether the boundary crosses or touches itself, "
            "or an extrusion with Layers was changed afterwards"
        )
    if scripted and given and (fault := gmsh_comparison.crack_fault(dim, curved)):
        raise RuntimeError(fault)
    groups, notes = gmsh_session.physical_groups(), []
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
    if given and given == gmsh_comparison.discrete_sides(dim):
        notes.append("Some sides are given as a mesh, so the results refer to their facets.")
    listed = gmsh_session.export_mesh({one: of for one, of in groups.items() if one not in unnamed})
    notes += _note_if_small(listed["points"])
    listed |= gmsh_comparison.gaps_and_alterations(listed, given, curved, scripted=scripted)
    return listed | {"notes": tuple(notes)}, not (scripted and given)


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


def drop_mesh(structure_too: bool) -> None:
    """Forget the mesh and, if `structure_too`, which parts a script wants structured."""
    gmsh.model.mesh.clear([entity for entity in entities()[::-1] if not is_discrete(*entity)])
    if structure_too:
        gmsh.model.mesh.removeConstraints()
