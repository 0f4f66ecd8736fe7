"""Curved cells, and their fit to the curves and surfaces of a CAD model.

- `cell_maps.py`: the polynomial maps of a given high-order mesh, and checks on them.
- `spline_deviation.py`: the distance from a model's splines to the mesh, between its nodes.
- `fitting.py`: moves cells onto the model, and measures the misfit that remains. Start here.
"""
