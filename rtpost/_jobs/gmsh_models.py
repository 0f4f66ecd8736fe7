"""The jobs that open a file of geometry, and that measure and mesh the model that is open."""

from typing import Any

import gmsh
import numpy as np

from rtpost._jobs.gmsh_session import (
    MODEL_OPTIONS,
    carrier_number,
    entities,
    export,
    failures,
    limit_sizes,
    physical_groups,
    session,
)

_PART = {2: "surface", 3: "volume"}


def open_script(path: str) -> None:
    """Run a .geo file."""
    with session(MODEL_OPTIONS):
        gmsh.parser.parse(path)  # unlike `open` and `merge`, this does not run `path`.opt
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()  # last, since it holds the groups of both kernels


def open_cad(path: str) -> None:
    """Read STEP or BREP geometry, with touching parts joined and a group for each entity."""
    with session(MODEL_OPTIONS):
        if len(gmsh.model.occ.importShapes(path)) > 1:
            gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.synchronize()
        dim = gmsh.model.getDimension()
        for of, tag in entities(dim) + entities(dim - 1) if dim > 0 else ():
            gmsh.model.addPhysicalGroup(of, [tag], tag)


def mesh_options(*names: str) -> list[float]:
    """Some of the `Mesh.` options."""
    return [gmsh.option.getNumber(f"Mesh.{name}") for name in names]


def drop_mesh(structure_too: bool) -> None:
    """Forget the mesh, and perhaps which parts a script wants structured."""
    with failures():
        gmsh.model.mesh.clear([entity for entity in entities()[::-1] if not _is_discrete(*entity)])
        if structure_too:
            gmsh.model.mesh.removeConstraints()


def parameter_ranges() -> dict[int, np.ndarray]:
    """The bounds (2, dim) on the parameters of each curve and surface that may be curved."""
    with failures():
        return {
            carrier_number(*entity): np.array(gmsh.model.getParametrizationBounds(*entity))
            for dim in range(1, gmsh.model.getDimension())
            for entity in entities(dim)
            if not gmsh.model.getType(*entity).startswith(("Line", "Plane", "Discrete"))
            and gmsh.model.getType(*entity) != "Unknown"  # as at the pole of a sphere
        }


def evaluate(numbers: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, 3) and tangents (n, dim, 3) of entities, at `parameters` (n, dim)."""
    points, tangents = np.empty((len(numbers), 3)), np.empty((*parameters.shape, 3))
    with failures():
        for number in np.unique(numbers).tolist():
            own, (tag, dim) = numbers == number, divmod(number, 4)
            points[own], tangents[own] = _evaluated(dim, tag, parameters[own].ravel())
    return points, tangents


def mesh_model(sizes: np.ndarray, growth: float, least: float, straight: bool) -> dict[str, Any]:
    """The mesh that gmsh would save, or a `straight` one. See `limit_sizes` for the rest."""
    mesh, dim = gmsh.model.mesh, gmsh.model.getDimension()
    with failures():
        if dim > 1 and not len(mesh.getElementTypes(dim)):
            if straight:
                gmsh.option.setNumber("Mesh.ElementOrder", 1)
            limit_sizes(sizes, growth, least)
            _generate(dim)
        if straight:
            mesh.setOrder(1)
        groups, notes = physical_groups(), []
        unnamed = [entity for entity in entities(dim) if not groups[entity]]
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
        if any(_is_discrete(*entity) for entity in entities(dim - 1)):
            notes.append("Some sides are given as a mesh, so the results refer to their facets.")
        listed = export({entity: of for entity, of in groups.items() if entity not in unnamed})
        gaps, at_corners = np.zeros(len(listed["points"])), _gaps()
        for number, nodes in listed["carriers"]:
            gaps[nodes] = at_corners.get(number, 0)
        return listed | {"notes": tuple(notes), "gaps": gaps}


def _evaluated(dim: int, tag: int, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    model = gmsh.model
    # The built-in kernel twists a face exactly, but its edges are rough splines. The face wins.
    if dim == 1 and model.getType(dim, tag) == "Nurb":
        for face in model.getAdjacencies(dim, tag)[0]:
            if model.getType(2, face) == "Surface":
                ends = np.ravel(model.getParametrizationBounds(dim, tag))
                start, end = model.reparametrizeOnSurface(dim, tag, ends, face).reshape(2, 2)
                slope = (end - start) / (ends[1] - ends[0])
                along = start + np.outer(parameters - ends[0], slope)
                points, tangents = _evaluated(2, face, along.ravel())
                return points, slope[None] @ tangents
    points = model.getValue(dim, tag, parameters).reshape(-1, 3)
    return points, model.getDerivative(dim, tag, parameters).reshape(-1, dim, 3)


def _generate(dim: int) -> None:
    parts = entities(dim)
    gmsh.model.mesh.generate(dim)
    # gmsh only warns of a part that it cannot mesh. The cells of a compound go to a new part.
    empty = [tag for _, tag in parts if not len(gmsh.model.mesh.getElementTypes(dim, tag))]
    if empty and parts == entities(dim):
        raise RuntimeError(
            f"{_PART[dim]} {empty[0]} got no cells; see whether its boundary crosses itself"
        )


def _is_discrete(dim: int, tag: int) -> bool:
    return gmsh.model.getType(dim, tag).startswith("Discrete")


def _gaps() -> dict[int, float]:
    """How far each corner is from the ends of its curves, by its carrier's number."""
    gaps: dict[int, float] = {}
    for curve in (entity for entity in entities(1) if not _is_discrete(*entity)):
        bounds = np.ravel(gmsh.model.getParametrizationBounds(*curve))
        ends = gmsh.model.getValue(*curve, bounds).reshape(2, 3)
        for corner in gmsh.model.getAdjacencies(*curve)[1].tolist():
            gap = np.linalg.norm(ends - gmsh.model.getValue(0, corner, []), axis=1).min()
            gaps[carrier_number(0, corner)] = max(gap, gaps.get(carrier_number(0, corner), 0))
    return gaps
