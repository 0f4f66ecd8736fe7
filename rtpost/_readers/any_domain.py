"""From anything that describes a domain to a `Domain`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import dolfinx

from rtpost._errors import InputError, unknown_name
from rtpost._lazy import Deferred, shapely
from rtpost._mesh.domain import Domain, as_it_stands
from rtpost._meshing.builtin import SHAPES, sized
from rtpost._meshing.polygons import polygon
from rtpost._readers.user_mesh import adopt

if TYPE_CHECKING:
    from rtpost._readers import reading
else:
    reading = Deferred("rtpost._readers.reading")


def as_domain(source: object) -> Domain:
    """The domain for a shape's name, a mesh file's path, a DOLFINx mesh or DOLFINx's `MeshData`."""
    if isinstance(source, Domain):
        return as_it_stands(source)
    if isinstance(source, dolfinx.mesh.Mesh):
        return adopt(source, None, None, {})
    if isinstance(source, dolfinx.io.gmsh.MeshData):
        return adopt(source.mesh, source.cell_tags, source.facet_tags, source.physical_groups)
    if isinstance(source, str):
        name = source.strip().casefold().replace("_", "-")
        if name in SHAPES:
            return SHAPES[name](**sized(SHAPES[name], {}))
        if not Path(source).suffix and os.sep not in source:
            raise unknown_name("shape", source, SHAPES)
    if isinstance(source, str | os.PathLike):
        return reading.read(source)
    if isinstance(source, shapely.Geometry):
        return polygon(source)
    raise InputError(
        "the domain must be a shape from rtpost.shapes or its name, a mesh file's path, "
        f"a shapely polygon, a DOLFINx mesh or DOLFINx's MeshData, not {type(source).__name__}"
    )
