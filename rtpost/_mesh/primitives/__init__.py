"""Building blocks that need no mesh: they work on the reference cell, or on plain arrays.

- `double_double.py`: numbers of about 32 digits, for the coordinates of nodes.
- `simplices.py`: heights, normals and validity checks of straight simplices.
- `tensors.py`: pointwise algebra on 1×1 to 3×3 matrices, for batches of cells.
- `reference_cell.py`: the reference simplex, its Lagrange elements, and cellwise polynomials.
- `quadrature.py`: rules on the reference cell and its facets.
- `bases.py`: the Lagrange, orthonormal, Raviart–Thomas and Brezzi–Douglas–Marini bases.

Start at `reference_cell.py`, which fixes the numbering of vertices and facets.
"""
