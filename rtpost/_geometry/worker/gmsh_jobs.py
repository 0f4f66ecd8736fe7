"""The jobs for gmsh."""

from rtpost._geometry.worker.gmsh_bodies import open_bodies
from rtpost._geometry.worker.gmsh_meshes import mesh_loops, read_msh
from rtpost._geometry.worker.gmsh_models import (
    drop_mesh,
    evaluate,
    mesh_model,
    mesh_options,
    open_cad,
    open_script,
    parameter_ranges,
    within,
)

__all__ = [
    "drop_mesh",
    "evaluate",
    "mesh_loops",
    "mesh_model",
    "mesh_options",
    "open_bodies",
    "open_cad",
    "open_script",
    "parameter_ranges",
    "read_msh",
    "within",
]
