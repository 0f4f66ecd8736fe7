"""Domains from mesh and geometry files."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from numpy.typing import ArrayLike

from rtpost._errors import InputError
from rtpost._geometry.model import Model, first_mesh_of
from rtpost._listings.from_listing import assemble
from rtpost._listings.listing import ElementMesh
from rtpost._mesh.displacement import inexact
from rtpost._mesh.distribution import distribute_from_root
from rtpost._mesh.domain import Domain, is_curved
from rtpost._mesh.doubled import Doubled
from rtpost._mesh.layout import MeshArrays
from rtpost._mesh.translation import translated
from rtpost._meshing.shape_arguments import checked_origin, checked_scale
from rtpost._parallel import on_root
from rtpost._readers.abaqus import read_abaqus
from rtpost._readers.conventions import ComputedMesh
from rtpost._readers.dolfin_xml import read_dolfin
from rtpost._readers.foreign import refuse_foreign
from rtpost._readers.geometry_files import read_brep, read_geo, read_step
from rtpost._readers.medit import read_medit
from rtpost._readers.msh import read_msh
from rtpost._readers.nastran import read_nastran
from rtpost._readers.surface_files import read_obj, read_stl
from rtpost._readers.vtk_legacy import read_vtk
from rtpost._readers.vtu import read_vtu
from rtpost._readers.xdmf import read_xdmf

_MESH_READERS: dict[str, Callable[[Path], ElementMesh]] = {
    ".msh": read_msh,
    ".msh2": read_msh,
    ".msh4": read_msh,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".vtk": read_vtk,
    ".vtu": read_vtu,
    ".mesh": read_medit,
    ".inp": read_abaqus,
    ".bdf": read_nastran,
    ".nas": read_nastran,
    ".fem": read_nastran,
    ".dat": read_nastran,
    ".xml": read_dolfin,
}
READERS: dict[str, Callable[[Path], ElementMesh | Model]] = {
    **_MESH_READERS,
    ".stl": read_stl,
    ".obj": read_obj,
    ".geo": read_geo,
    ".step": read_step,
    ".stp": read_step,
    ".brep": read_brep,
}


def read(
    path: str | os.PathLike[str],
    *,
    facets: str | os.PathLike[str] | None = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The domain in a mesh file, inside an STL or OBJ surface, or in a .geo, STEP or BREP file.

    Meshes may be gmsh's, XDMF, VTK, Medit, Abaqus, Nastran or DOLFIN's XML. Their groups and tags
    become regions and boundaries; an XDMF mesh may have its boundary tags in the file `facets`.
    Only rank 0 reads the files.
    A .geo file is a program, and can run shell commands: read only those that you trust.
    """
    scale = checked_scale(scale)
    if not isinstance(facets, str | os.PathLike | None):
        raise InputError(f"facets must be the path of an XDMF file, not {type(facets).__name__}")
    second = None if facets is None else Path(facets)
    whole, as_read = on_root(comm, lambda: _read_whole(Path(path), second, scale)) or (None, None)
    domain = distribute_from_root(comm, whole)
    domain = domain if domain.comm.bcast(as_read) and not is_curved(domain) else inexact(domain)
    return translated(domain, Doubled.of(checked_origin(origin, domain.dim)) * scale)


def _read_whole(path: Path, facets: Path | None, scale: float) -> tuple[MeshArrays, bool]:
    """The mesh, and whether all its nodes were read rather than computed."""
    try:
        if not path.is_file():
            raise InputError("it is not a file" if path.exists() else "there is no such file")
        refuse_foreign(path)
        if path.suffix.lower() not in READERS:
            raise InputError(f"its type is unknown; use one of {', '.join(READERS)}")
        mesh: ElementMesh | Model
        if facets is None:
            mesh = READERS[path.suffix.lower()](path)
        else:
            _check_facets(path, facets)
            mesh = read_xdmf(path, facets)
        if isinstance(mesh, Model):
            return first_mesh_of(replace(mesh, scale=scale)), False
        as_read = path.suffix.lower() in _MESH_READERS and not isinstance(mesh, ComputedMesh)
        return assemble(mesh, scale), as_read
    except OSError as error:
        # The fault may lie with a file that this one brings in.
        which = "it" if error.filename in (None, str(path)) else error.filename
        raise InputError(f"{path}: {which} cannot be read ({error.strerror})") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_facets(path: Path, facets: Path) -> None:
    if READERS[path.suffix.lower()] is not read_xdmf:
        raise InputError("facets applies only to an XDMF mesh; other files hold their own tags")
    if READERS.get(facets.suffix.lower()) is not read_xdmf:
        raise InputError(f"facets must be an XDMF file, not {facets}")
    if not facets.is_file():
        raise InputError(f"its facets in {facets}: there is no such file")
