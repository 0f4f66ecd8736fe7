"""The jobs for gmsh. A mesh is returned as the fields of an `ElementMesh`, in plain data.

The `open_` jobs leave a model for the calls that follow. Its entities go by `_number`.
"""

import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import gmsh
import numpy as np

_PART = {2: "surface", 3: "volume"}
_MODEL_OPTIONS = {"Mesh.LcIntegrationPrecision": 1e-3}  # at its default, gmsh can take minutes
_MANY_SIZES = 3000
_OWN_SIZES = {"Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.MeshSizeFromPoints": 0}

type Entity = tuple[int, int]  # dimension and tag
type Body = tuple[str, list[np.ndarray]]  # as `_meshing.bodies` describes it
type Groups = dict[Entity, list[int]]


def read_msh(path: str, tags_per_element: bool) -> dict[str, Any]:
    """The mesh in a .msh file, whose version 2 has `tags_per_element` and not per entity."""
    # A corrupt count would make gmsh fill all memory. A stricter limit may be in force already.
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_DATA, (2**31 + 100 * os.path.getsize(path),) * 2)
    # gmsh would give an entity the groups of all its elements. Switched, each group is an entity.
    with _session({"Mesh.SwitchElementTags": tags_per_element, "Mesh.PartitionConvertMsh2": 0}):
        gmsh.merge(path)
        own = {(dim, tag): [tag] if tag else [] for dim, tag in _entities()}
        return _export(own if tags_per_element else _physical_groups()) | {"carriers": ()}


def open_script(path: str) -> None:
    """Run a .geo file."""
    with _session(_MODEL_OPTIONS):
        gmsh.parser.parse(path)  # unlike `open` and `merge`, this does not run `path`.opt
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()  # last, since it holds the groups of both kernels


def open_cad(path: str) -> None:
    """Read STEP or BREP geometry, with touching parts joined and a group for each entity."""
    with _session(_MODEL_OPTIONS):
        if len(gmsh.model.occ.importShapes(path)) > 1:
            gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.synchronize()
        dim = gmsh.model.getDimension()
        for of, tag in _entities(dim) + _entities(dim - 1) if dim > 0 else ():
            gmsh.model.addPhysicalGroup(of, [tag], tag)


def open_bodies(outline: Body, holes: list[Body], cuts: list[Body], largest: float) -> None:
    """The `outline` without the `holes`, in pieces that no side of the `cuts` crosses."""
    with _session(_MODEL_OPTIONS | _OWN_SIZES | {"Mesh.MeshSizeMax": largest}):
        occ = gmsh.model.occ
        bodies = [_added(*body) for body in [outline, *holes, *cuts]]
        dim, measures = bodies[0][0], [occ.getMass(*body) for body in bodies]
        pieces = occ.fragment(bodies, [])[1] if len(bodies) > 1 else [bodies]
        # OpenCASCADE does not say when it has failed, and gmsh may hang on what it then leaves.
        if not np.allclose(
            [sum(occ.getMass(*p) for p in own) for own in pieces], measures, 1e-3, 0
        ):
            raise RuntimeError("its parts could not be cut against each other")
        kept = set(pieces[0]).difference(*pieces[1 : 1 + len(holes)])
        occ.remove([one for one in occ.getEntities(dim) if one not in kept], recursive=True)
        occ.synchronize()
        facets = set(gmsh.model.getBoundary(list(kept), combined=False, oriented=False))
        facets.update(*(gmsh.model.mesh.getEmbedded(*piece) for piece in kept))
        occ.remove([one for one in occ.getEntities(dim - 1) if one not in facets], recursive=True)
        occ.synchronize()
        if dim == 3:  # the default leaves some very long edges on a sphere
            gmsh.option.setNumber("Mesh.Algorithm", 1)


def scaling_factor() -> float:
    """The factor on the coordinates of a mesh that gmsh saves."""
    return gmsh.option.getNumber("Mesh.ScalingFactor")


def parameter_ranges() -> dict[int, np.ndarray]:
    """The bounds (2, dim) on the parameters of each curve and surface that may be curved."""
    with _failures():
        return {
            _number(*entity): np.array(gmsh.model.getParametrizationBounds(*entity))
            for dim in range(1, gmsh.model.getDimension())
            for entity in _entities(dim)
            if not gmsh.model.getType(*entity).startswith(("Line", "Plane", "Discrete"))
            and gmsh.model.getType(*entity) != "Unknown"  # as at the pole of a sphere
        }


def evaluate(numbers: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, 3) and tangents (n, dim, 3) of entities, at `parameters` (n, dim)."""
    points, tangents = np.empty((len(numbers), 3)), np.empty((*parameters.shape, 3))
    with _failures():
        for number in np.unique(numbers).tolist():
            own, (tag, dim) = numbers == number, divmod(number, 4)
            given = dim, tag, parameters[own].ravel()
            points[own] = gmsh.model.getValue(*given).reshape(-1, 3)
            tangents[own] = gmsh.model.getDerivative(*given).reshape(-1, dim, 3)
    return points, tangents


def mesh_model(curved: np.ndarray, finer: np.ndarray, growth: float) -> dict[str, Any]:
    """The mesh that gmsh would save, but with straight cells if it has curves to follow.

    Rows (x, y, z, size) limit the cells. The `finer` ones overrule what a script says of that, and
    those for `curved` parts stand in for gmsh's sizes from curvature, which can stall it.
    """
    mesh, dim = gmsh.model.mesh, gmsh.model.getDimension()
    with _failures():
        if len(finer):
            mesh.clear([entity for entity in _entities()[::-1] if not _is_discrete(*entity)])
            gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
        if dim > 1 and not len(mesh.getElementTypes(dim)):
            if len(curved):
                gmsh.option.setNumber("Mesh.ElementOrder", 1)
            own = gmsh.option.getNumber("Mesh.MeshSizeFromCurvature")
            _limit_sizes(finer if own else np.vstack([curved, finer]), growth)
            mesh.generate(dim)
            # gmsh only warns of a part that it cannot mesh.
            if empty := [
                tag for _, tag in _entities(dim) if not len(mesh.getElementTypes(dim, tag))
            ]:
                raise RuntimeError(
                    f"{_PART[dim]} {empty[0]} got no cells; see whether its boundary crosses itself"
                )
        if len(curved):
            mesh.setOrder(1)
        groups, notes = _physical_groups(), []
        unnamed = [entity for entity in _entities(dim) if not groups[entity]]
        if not gmsh.model.getPhysicalGroups(dim) or gmsh.option.getNumber("Mesh.SaveAll"):
            unnamed = []
        if unnamed:
            notes.append(
                f"The {_PART[dim]}s in no physical group are left out, "
                f"as in gmsh's own files: {', '.join(str(tag) for _, tag in unnamed)}."
            )
        if dim == 3 and gmsh.model.getPhysicalGroups(2) and not gmsh.model.getPhysicalGroups(3):
            notes.append(
                "Only surfaces are in physical groups, but the results refer to the solid that "
                "they bound, and not to a shell. Add a Physical Volume if that is meant."
            )
        if any(_is_discrete(*entity) for entity in _entities(dim - 1)):
            notes.append("Some sides are given as a mesh, so the results refer to their facets.")
        listed = _export({entity: of for entity, of in groups.items() if entity not in unnamed})
        gaps, at_corners = np.zeros(len(listed["points"])), _gaps()
        for number, nodes in listed["carriers"]:
            gaps[nodes] = at_corners.get(number, 0)
        return listed | {"notes": tuple(notes), "gaps": gaps}


def mesh_loops(
    loops: list[np.ndarray], sizes: np.ndarray, growth: float, largest: float, algorithm: int
) -> dict[str, Any]:
    """Triangles inside the first loop of points and outside the others.

    The points become the first nodes and the only ones on the boundary; cells there have `sizes`.
    """
    options = {
        "Geometry.AutoCoherence": 0,
        "Mesh.Algorithm": algorithm,
        **_OWN_SIZES,
        "Mesh.MeshSizeMax": largest,
        "Mesh.Smoothing": 3,
        "Mesh.LcIntegrationPrecision": 1,  # lines stay whole, and measuring tiny ones is slow
    }
    with _session(options):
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
        _limit_sizes(np.column_stack([np.concatenate(loops), 0 * sizes, sizes]), growth)
        gmsh.model.mesh.generate(2)
        return _export({(2, surface): []})


@contextmanager
def _session(options: dict[str, float]) -> Iterator[None]:
    gmsh.initialize(readConfigFiles=False)
    for name, value in {"General.Terminal": 0, "General.NoPopup": 1, **options}.items():
        gmsh.option.setNumber(name, value)
    with _failures():
        yield


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RuntimeError(f"gmsh failed on it: {str(error) or 'it is corrupt'}") from None


def _entities(dim: int = -1) -> list[Entity]:
    return gmsh.model.getEntities(dim)


def _is_discrete(dim: int, tag: int) -> bool:
    return gmsh.model.getType(dim, tag).startswith("Discrete")


def _physical_groups() -> Groups:
    return {
        entity: np.abs(gmsh.model.getPhysicalGroupsForEntity(*entity)).tolist()
        for entity in _entities()
    }


def _added(kind: str, arrays: list[np.ndarray]) -> Entity:
    occ = gmsh.model.occ
    if kind in ("polygon", "line"):
        # gmsh takes a loop for a hole only if it turns the same way as the first.
        turns = [
            np.cross(loop - loop[0], np.roll(loop, -1, 0) - loop[0])[:, 2].sum() for loop in arrays
        ]
        arrays = [
            loop[::-1] if turn < 0 else loop for loop, turn in zip(arrays, turns, strict=True)
        ]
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


def _gaps() -> dict[int, float]:
    """How far each corner is from the ends of its curves, by its carrier's number."""
    gaps: dict[int, float] = {}
    for curve in (entity for entity in _entities(1) if not _is_discrete(*entity)):
        bounds = np.ravel(gmsh.model.getParametrizationBounds(*curve))
        ends = gmsh.model.getValue(*curve, bounds).reshape(2, 3)
        for corner in gmsh.model.getAdjacencies(*curve)[1].tolist():
            gap = np.linalg.norm(ends - gmsh.model.getValue(0, corner, []), axis=1).min()
            gaps[_number(0, corner)] = max(gap, gaps.get(_number(0, corner), 0))
    return gaps


def _number(dim: int, tag: int) -> int:
    return 4 * tag + dim


def _limit_sizes(rows: np.ndarray, growth: float) -> None:
    """Let cells have at most the size of each row (x, y, z, size) there, and grow away from it."""
    # With the points lifted, one search gives the least √(size² + (growth · distance)²).
    lifted = np.asfortranarray(rows / (1, 1, 1, growth))
    if len(rows) > _MANY_SIZES:
        from scipy.spatial import KDTree  # it takes longer to import than a small mesh does to make

        tree = KDTree(lifted)

    def size_at(dim: int, tag: int, x: float, y: float, z: float, size: float) -> float:
        if len(rows) > _MANY_SIZES:
            return min(size, growth * tree.query((x, y, z, 0))[0])
        offsets = lifted - (x, y, z, 0)
        return min(size, growth * np.einsum("pa,pa->p", offsets, offsets).min() ** 0.5)

    if len(rows):
        gmsh.model.mesh.setSizeCallback(size_at)


def _export(groups: Groups) -> dict[str, Any]:
    """The elements of the entities that are keys of `groups`."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    tags, first = np.unique(tags, return_index=True)
    blocks, carriers, top = [], [], gmsh.model.getDimension()
    for (dim, tag), numbers in groups.items():
        kinds, _, node_tags = gmsh.model.mesh.getElements(dim, tag)
        for kind, nodes in zip(kinds, node_tags, strict=True):
            name, _, _, count, reference, corners = gmsh.model.mesh.getElementProperties(kind)
            indices = np.searchsorted(tags, nodes).reshape(-1, count)
            if dim < top:
                carriers.append((_number(dim, tag), indices[:, :corners]))
            if dim > 0:
                shape = name.split()[0].lower()
                blocks.append((shape, reference.reshape(count, dim), indices, tuple(numbers)))
    return {
        "points": coordinates.reshape(-1, 3)[first],
        "blocks": blocks,
        "carriers": sorted(carriers, key=lambda carrier: -(carrier[0] % 4)),
        "names": {(dim, n): _name(dim, n) for (dim, _), numbers in groups.items() for n in numbers},
        "periodic": any(
            gmsh.model.mesh.getPeriodicNodes(dim, tag)[0] != tag for dim, tag in groups if dim > 0
        ),
    }


def _name(dim: int, number: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dim, number)
    except UnicodeDecodeError as error:  # older editors on Windows write a one-byte encoding
        return error.object.decode("cp1252", "replace")
