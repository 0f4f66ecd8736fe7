"""Domains from mesh, surface and CAD files (docs/mesh-files.md).

Start at `formats`, whose table `READERS` maps each suffix to its reader.

    formats          the table, `read`, and the formats that are recognised but not read
    common           what the readers share: text in any encoding, included files, and errors
    gmsh_files       .msh, .geo, STEP and BREP
    xdmf, vtk, medit, abaqus, nastran, dolfin_xml
                     one format each
    closed_surfaces  the solid inside an STL or OBJ surface

To add a file format:

1. Write a module here with a function from a `Path` to an `ElementMesh`. `medit` is a short
   example. The function only lists points and elements, as in

       def read_xyz(path: Path) -> ElementMesh:
           with common.parsing("XYZ mesh"):
               points, triangles, tags = ...  # from common.file_text(path); nodes count from 0
               blocks = Block.of("triangle", triangles).split_by_tag(tags)
               return ElementMesh(common.padded_to_3d(points), blocks)

   Tags on cells become regions, and tags on elements of one dimension less become boundaries.
   Their names go in `ElementMesh.names`. A file must hold a mesh in 2D or 3D.
   `read` checks, scales and distributes the mesh. It also puts the file's name before the message
   of any `InputError`, so write these as "it has no ...". If the reader needs a library that may
   crash or hang on a corrupt file, call that through `rtpost._geometry.worker`.
2. Add its suffix to `READERS` in `formats`, and remove it from `_UNSUPPORTED_FORMATS` if it is
   there. `Problem`, problem files and the command line all follow that table.
3. Add a row to the table in docs/mesh-files.md, and a test that reads a small sample.

The readers are loaded on first use, so this file imports nothing.
"""
