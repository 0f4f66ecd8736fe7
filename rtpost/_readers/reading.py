"""Domains from mesh and geometry files."""

import os
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from rtpost._errors import InputError
from rtpost._geometry.model import Model, first_mesh_of
from rtpost._listings.from_listing import assemble
from rtpost._mesh.displacement import inexact
from rtpost._mesh.domain import Domain, MeshArrays, distribute_from_root, is_curved
from rtpost._meshing.shape_arguments import checked_scale
from rtpost._parallel import on_root
from rtpost._readers.geometry_files import read_brep, read_geo, read_step
from rtpost._readers.msh import read_msh
from rtpost._readers.xdmf import read_xdmf

READERS = {
    ".msh": read_msh,
    ".msh2": read_msh,
    ".msh4": read_msh,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".geo": read_geo,
    ".step": read_step,
    ".stp": read_step,
    ".brep": read_brep,
}


def read(
    path: str | os.PathLike[str], *, scale: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """The domain in a .msh or XDMF mesh, or in a .geo, STEP or BREP file, which gmsh meshes.

    Physical groups and tags become regions and boundaries. Only rank 0 reads the file.
    A .geo file is a program, and can run shell commands: read only those that you trust.
    """
    scale = checked_scale(scale)
    domain = distribute_from_root(comm, on_root(comm, lambda: _read_whole(Path(path), scale)))
    is_mesh = READERS[Path(path).suffix.lower()] in (read_msh, read_xdmf)
    return domain if is_mesh and not is_curved(domain) else inexact(domain)


def _read_whole(path: Path, scale: float) -> MeshArrays:
    try:
        if not path.is_file():
            raise InputError("it is not a file" if path.exists() else "there is no such file")
        if path.suffix.lower() not in READERS:
            raise InputError(f"its type is unknown; use one of {', '.join(READERS)}")
        found = READERS[path.suffix.lower()](path)
        if isinstance(found, Model):
            return first_mesh_of(replace(found, scale=scale))
        return assemble(found, scale)
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror})") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
