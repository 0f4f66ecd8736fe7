"""The built-in shapes and polygons, with their regions (docs/meshes.md).

A shape's function checks its arguments and writes them into a `MeshPlan`, and `first_domain` meshes
that. Start at `builtin`, and then read `meshing`.

What the user calls:

    builtin       square, disk, box and the others, and their table `SHAPES`
    polygons      polygon, with its own mesher for when there are no regions

How a shape is described:

    plan          `MeshPlan`, and the checks of n, size, origin, scale and regions
    lattice       the shapes whose sides follow the unit lattice
    bodies        the bodies of outlines and regions, and the cuts along which a formula jumps
    outlines      polygonal outlines: their checks, and the nodes on their sides

How it is meshed:

    meshing       the choice of mesher; meshing again along cuts, or for periodic sides; lost films
    structured    meshes on the lattice, on grids along regions and cuts, and of a disk
    unstructured  meshes by gmsh, for all else

To add a shape, write its function in `builtin` (`ellipse` is the shortest example). List it at the
end of that module, in `rtpost.shapes`, and in `SHAPE_NAMES` of `rtpost._runtime.limits`.
"""
