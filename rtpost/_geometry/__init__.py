"""From what the user has (a shape, a polygon, a file or a DOLFINx mesh) to a first `Domain`.

Start at `any_domain.as_domain`, which `Problem` calls. Each part imports only those above it.

    worker/         the child process in which gmsh, HDF5 and meshio run
    element_lists/  from the elements that a file or gmsh lists to a checked mesh with names
    cad             a CAD model in gmsh: its first curved mesh, and its true curves and surfaces
    shapes/         the built-in shapes and polygons, with their regions
    readers/        mesh, surface and CAD files; add a file format there
    any_domain      the choice among these, and a user's own DOLFINx mesh

The child process imports this package too, so this file must import nothing.
"""
