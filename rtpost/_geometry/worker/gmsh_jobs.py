"""The jobs of a `Worker("gmsh")`, all of which `__all__` lists.

The two that stand alone are defined here. The others open a model, or work on the one that is open.
"""

import os
import resource
from contextlib import suppress
from typing import Any

import gmsh
import numpy as np

from rtpost._geometry.worker.gmsh_bodies import open_bodies
from rtpost._geometry.worker.gmsh_models import (
    drop_mesh,
    evaluate,
    is_inside_entity,
    mesh_model,
    mesh_options,
    open_cad,
    open_script,
    parameter_ranges,
)
from rtpost._geometry.worker.gmsh_session import (
    OWN_SIZES,
    entities,
    export_mesh,
    limit_sizes,
    physical_groups,
    session,
)

__all__ = [
    "drop_mesh",
    "evaluate",
    "is_inside_entity",
    "mesh_loops",
    "mesh_model",
    "mesh_options",
    "open_bodies",
    "open_cad",
    "open_script",
    "parameter_ranges",
    "read_msh",
]


def read_msh(path: str, tags_per_element: bool) -> dict[str, Any]:
    """The mesh in a .msh file, as the fields of an `ElementMesh`.

    Version 2 of the format has `tags_per_element`, where version 4 has them per entity.
    """
    # A corrupt count would make gmsh fill all memory. A stricter limit may be in force already.
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_DATA, (2**31 + 100 * os.path.getsize(path),) * 2)
    # gmsh would give an entity the groups of all its elements. Switched, each group is an entity.
    with session({"Mesh.SwitchElementTags": tags_per_element, "Mesh.PartitionConvertMsh2": 0}):
        gmsh.merge(path)
        own = {(dim, tag): [tag] if tag else [] for dim, tag in entities()}
        return export_mesh(own if tags_per_element else physical_groups()) | {"cad_entities": ()}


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
        **OWN_SIZES,
        "Mesh.MeshSizeMax": largest,
        "Mesh.Smoothing": 3,
        "Mesh.LcIntegrationPrecision": 1,  # lines stay whole, and measuring tiny ones is slow
    }
    with session(options):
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
        limit_sizes(np.column_stack([np.concatenate(loops), 0 * sizes, sizes]), growth)
        gmsh.model.mesh.generate(2)
        return export_mesh({(2, surface): []})
