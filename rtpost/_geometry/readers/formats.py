"""The table of file formats, and `read`, which picks a reader from it by the file's suffix.

A second table lists the formats that are recognised but not read, and how to convert each.
"""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from numpy.typing import ArrayLike

from rtpost._geometry.cad import CadModel, first_curved_mesh
from rtpost._geometry.element_lists.conversion import to_mesh_arrays
from rtpost._geometry.element_lists.element_mesh import ElementMesh
from rtpost._geometry.readers.abaqus import read_abaqus
from rtpost._geometry.readers.closed_surfaces import read_obj, read_stl
from rtpost._geometry.readers.dolfin_xml import read_dolfin
from rtpost._geometry.readers.gmsh_files import read_brep, read_geo, read_msh, read_step
from rtpost._geometry.readers.medit import read_medit
from rtpost._geometry.readers.nastran import read_nastran
from rtpost._geometry.readers.vtk import read_vtk, read_vtu
from rtpost._geometry.readers.xdmf import read_xdmf
from rtpost._geometry.shapes.plan import checked_origin, checked_scale
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.domain import Domain, distribute_from_root, is_curved
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import MeshArrays
from rtpost._mesh.vertices import translated
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import on_root

# By suffix, in lower case. A reader returns the elements of a mesh, or geometry for gmsh to mesh.
READERS: dict[str, Callable[[Path], ElementMesh | CadModel]] = {
    **dict.fromkeys((".msh", ".msh2", ".msh4"), read_msh),
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    ".vtk": read_vtk,
    ".vtu": read_vtu,
    ".mesh": read_medit,
    ".inp": read_abaqus,
    **dict.fromkeys((".bdf", ".nas", ".fem", ".dat"), read_nastran),
    ".xml": read_dolfin,
    ".stl": read_stl,
    ".obj": read_obj,
    ".geo": read_geo,
    **dict.fromkeys((".step", ".stp"), read_step),
    ".brep": read_brep,
}


# Remedies for formats that are not read. {} stands for the file's name.
_GMSH = "convert it with `gmsh {} -save -o converted.msh`"
_MESHIO = "convert it with `meshio convert {} converted.vtu`"
_EXPORT = "export the mesh as Nastran or Abaqus from the program that made it"
_NETGEN = 'save it in Netgen with `mesh.Export("converted.msh", "Gmsh2 Format")`'
_FREEFEM = 'save it in FreeFEM with `savemesh(Th, "converted.mesh")`'
_JOIN = "join the pieces with ParaView's Clean to Grid, and save them as .vtu"

# Suffixes, a pattern that the content starts with, the format's name, and the remedy.
_UNSUPPORTED_FORMATS = [
    (".msh", rb"\d+[ \t]+\d+[ \t]+\d+[ \t]*[\r\n]", "a FreeFEM mesh", _FREEFEM),
    (".msh", rb"\(\d+\s", "a Fluent mesh", _EXPORT),
    (".msh", rb"\$NOD\s", "a gmsh mesh of format 1", _GMSH),
    (".msh", rb"(?i)(#.*+\s++)*+mesh\s.*dimension", "a GiD mesh", _EXPORT),
    (".mesh", rb"\$MeshFormat", "a gmsh mesh with Medit's suffix", "rename it to end in .msh"),
    (".mesh", rb"MFEM ", "an MFEM mesh", "save it in MFEM with `Mesh::PrintVTK`"),
    (".mesh", rb"\d+\s*[\r\n]", "a mesh in Netgen's neutral format", _NETGEN),
    (".mesh .vol", rb"(#.*+\s++)*+mesh3d", "a Netgen mesh", _NETGEN),
    (".inp", rb"(#.*+\s++)*+\d+([ \t]+\d+){4}\s", "an AVS UCD mesh", _MESHIO + " -i avsucd"),
    (".gz", b"", "compressed", "unpack it with `gunzip {}`"),
    (".iges .igs", b"", "IGES geometry", "export it as STEP"),
    (".x_t .x_b .sat .sldprt .ipt .catpart .fcstd", b"", "a CAD model", "export it as STEP"),
    (".unv", b"", "an I-DEAS universal (UNV) mesh", _GMSH),
    (".med .rmed", b"", "a MED mesh", _GMSH),
    (".cgns", b"", "a CGNS mesh", _GMSH),
    (".e .exo .ex2", b"", "an Exodus mesh", _MESHIO + ", which needs netCDF4"),
    (".meshb", b"", "a binary Medit mesh", "convert it with `meshio convert {} converted.mesh`"),
    (".su2", b"", "an SU2 mesh", _MESHIO),
    (".node .ele", b"", "a TetGen or Triangle mesh", _MESHIO + ", if it is TetGen's"),
    (".ply .off", b"", "a PLY or OFF surface", "convert it with `meshio convert {} converted.stl`"),
    (".cas .cdb .neu", b"", "an Ansys mesh", _EXPORT),
    (".mphtxt .mphbin", b"", "a COMSOL mesh", _EXPORT),
    (".pvtu .pvd .vtm", b"", "an index of VTK files", _JOIN),
    (".vtp", b"", "a VTK surface", "save it in ParaView as .stl"),
    (".h5", b"", "HDF5 data", "give the XDMF file that describes it"),
]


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
    if not domain.comm.bcast(as_read) or is_curved(domain):
        domain = with_rounded_nodes(domain)
    return translated(domain, DoubleDouble.of(checked_origin(origin, domain.dim)) * scale)


def _read_whole(path: Path, facets: Path | None, scale: float) -> tuple[MeshArrays, bool]:
    """The file's whole mesh, and whether all its nodes were read rather than computed."""
    try:
        if not path.is_file():
            raise InputError("it is not a file" if path.exists() else "there is no such file")
        _refuse_unsupported_format(path)
        if path.suffix.lower() not in READERS:
            raise InputError(f"its type is unknown; use one of {', '.join(READERS)}")
        mesh = READERS[path.suffix.lower()](path) if facets is None else _with_facets(path, facets)
        if isinstance(mesh, CadModel):
            return first_curved_mesh(replace(mesh, scale=scale)), False
        return to_mesh_arrays(mesh, scale), not mesh.computed
    except OSError as error:
        # The fault may lie with a file that this one brings in.
        which = "it" if error.filename in (None, str(path)) else error.filename
        raise InputError(f"{path}: {which} cannot be read ({error.strerror})") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _with_facets(path: Path, facets: Path) -> ElementMesh:
    """The mesh with the tags in a second file of `facets`. Both files must be XDMF."""
    if READERS[path.suffix.lower()] is not read_xdmf:
        raise InputError("facets applies only to an XDMF mesh; other files hold their own tags")
    if READERS.get(facets.suffix.lower()) is not read_xdmf:
        raise InputError(f"facets must be an XDMF file, not {facets}")
    if not facets.is_file():
        raise InputError(f"its facets in {facets}: there is no such file")
    return read_xdmf(path, facets)


def has_unsupported_suffix(path: Path) -> bool:
    """Whether the file's suffix is that of a format that is recognised but not read."""
    return any(path.suffix.lower() in suffixes.split() for suffixes, *_ in _UNSUPPORTED_FORMATS)


def _refuse_unsupported_format(path: Path) -> None:
    """Raise an error that names the file's format and a remedy, if that format is not read."""
    with path.open("rb") as file:
        start = file.read(1000).lstrip()
    for suffixes, pattern, name, cure in _UNSUPPORTED_FORMATS:
        if path.suffix.lower() in suffixes.split() and re.match(pattern, start):
            raise InputError(f"it is {name}, which rtpost does not read; {cure.format(path.name)}")
