"""The jobs for gmsh."""

from rtpost._jobs.gmsh_bodies import open_bodies
from rtpost._jobs.gmsh_meshes import mesh_loops, read_msh
from rtpost._jobs.gmsh_models import (
    evaluate,
    mesh_model,
    open_cad,
    open_script,
    parameter_ranges,
    scaling_factor,
)

__all__ = [
    "evaluate",
    "mesh_loops",
    "mesh_model",
    "open_bodies",
    "open_cad",
    "open_script",
    "parameter_ranges",
    "read_msh",
    "scaling_factor",
]
