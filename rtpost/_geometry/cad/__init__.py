"""Geometry that gmsh holds as a CAD model, and curved meshes that follow it (docs/geometry.md).

    surfaces  the model's curved entities: samples, radii of curvature, and nearest points
    model     `CadModel`, and `first_curved_mesh`; start here

A *CAD entity* is a point, a curve, a surface or a volume of the model. gmsh itself runs in
`worker`. Cells are bent by `rtpost._mesh`, which knows the model only as a `TrueGeometry`.
"""
