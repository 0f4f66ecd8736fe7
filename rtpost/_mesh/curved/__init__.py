"""Curved cells, and their fit to the curves and surfaces of a CAD model.

- `cell_maps.py`: the polynomial maps of a given high-order mesh, and checks on them.
- `fitting.py`: moves cells onto the model, and measures the misfit that remains. Start here.
"""
