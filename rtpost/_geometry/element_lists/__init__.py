"""From the elements that a file or gmsh lists to a checked mesh with regions and boundaries.

    element_mesh  `ElementMesh` and `Block`, which every reader of meshes returns
    conformity    the checks that cells fit together
    conversion    `to_mesh_arrays`, from an `ElementMesh` to `MeshArrays`; start here

All of it works on a whole mesh, on one rank.
"""
