"""Formats that are recognised but not read, and how to convert them."""

import re
from pathlib import Path

from rtpost._errors import InputError

_GMSH = "convert it with `gmsh {} -save -o converted.msh`"
_MESHIO = "convert it with `meshio convert {} converted.vtu`"
_EXPORT = "export the mesh as Nastran or Abaqus from the program that made it"
_NETGEN = 'save it in Netgen with `mesh.Export("converted.msh", "Gmsh2 Format")`'
_FREEFEM = 'save it in FreeFEM with `savemesh(Th, "converted.mesh")`'
_JOIN = "join the pieces with ParaView's Clean to Grid, and save them as .vtu"

# Suffixes, what the content starts with, the format, and the cure.
_FORMATS = [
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


def is_foreign(path: Path) -> bool:
    """Whether the file's suffix is that of one of those formats."""
    return any(path.suffix.lower() in suffixes.split() for suffixes, *_ in _FORMATS)


def refuse_foreign(path: Path) -> None:
    """Raise an error that names the file's format, if that is one of those that are not read."""
    with path.open("rb") as file:
        start = file.read(1000).lstrip()
    for suffixes, pattern, name, cure in _FORMATS:
        if path.suffix.lower() in suffixes.split() and re.match(pattern, start):
            raise InputError(f"it is {name}, which rtpost does not read; {cure.format(path.name)}")
