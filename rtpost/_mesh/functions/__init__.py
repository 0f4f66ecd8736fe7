"""Finite element functions on a domain.

- `cell_coefficients.py`: between a DOLFINx function and its coefficients on each cell.
- `storage.py`: functions that wait on disk, or without MPI communicators, until they are used.
- `fields.py`: `Fields`, the arrays in which the engines return functions. Start here.
- `points.py`: the cell that holds a point, a function's value there, and the public `evaluate`.
"""
