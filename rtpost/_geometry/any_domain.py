"""`as_domain`, which turns whatever a user gives to `Problem` as its domain into a `Domain`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import dolfinx

from rtpost._geometry.dolfinx_mesh import from_dolfinx_mesh
from rtpost._geometry.shapes.builtin import SHAPES, with_size_keyword
from rtpost._geometry.shapes.polygons import polygon
from rtpost._mesh.domain import Domain, with_current_nodes
from rtpost._runtime.errors import InputError, unknown_name
from rtpost._runtime.loading import LazyModule, shapely

if TYPE_CHECKING:
    from rtpost._geometry.readers import formats
else:
    formats = LazyModule("rtpost._geometry.readers.formats")


def as_domain(source: object) -> Domain:
    """The domain for a shape's name, a path, a shapely polygon, a DOLFINx mesh or `MeshData`."""
    if isinstance(source, Domain):
        return with_current_nodes(source)
    if isinstance(source, dolfinx.mesh.Mesh):
        return from_dolfinx_mesh(source, None, None, {})
    if isinstance(source, dolfinx.io.gmsh.MeshData):
        tags = source.cell_tags, source.facet_tags
        return from_dolfinx_mesh(source.mesh, *tags, source.physical_groups)
    if isinstance(source, str):
        name = source.strip().casefold().replace("_", "-")
        if name in SHAPES:
            return SHAPES[name](**with_size_keyword(SHAPES[name], {}))
        if not Path(source).suffix and os.sep not in source:
            raise unknown_name("shape", source, SHAPES)
    if isinstance(source, str | os.PathLike):
        return formats.read(source)
    if isinstance(source, shapely.Geometry):
        return polygon(source)
    raise InputError(
        "the domain must be a shape from rtpost.shapes or its name, a mesh file's path, "
        f"a shapely polygon, a DOLFINx mesh or DOLFINx's MeshData, not {type(source).__name__}"
    )
