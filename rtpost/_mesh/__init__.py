"""A distributed simplicial mesh with names, its refinement, and functions on it.

Nothing here knows an equation. Start at `domain.py`, and then read `layout.py`. The first five
modules need no mesh: they work on plain arrays, or on the reference cell.

- `double_double.py`: numbers of about 32 digits, for the coordinates of nodes.
- `simplices.py`: heights, normals and validity checks of straight simplices.
- `tensors.py`: pointwise algebra on 1×1 to 3×3 matrices, for batches of cells.
- `reference_cell.py`: the reference simplex, its numbering, and cellwise polynomials.
- `elements.py`: quadrature rules, and the scalar and H(div) bases, on the reference cell.
  `tetrahedron_rules.txt` has its rules of high degree.

The others, in the order in which they import each other:

- `layout.py`: the labels, names and cellwise polynomials that a mesh carries.
- `domain.py`: `Domain`, a straight DOLFINx mesh with a layout; its partition and its geometry.
- `distortion.py`: bounds on how far the mesh is from the domain that the user gave.
- `vertices.py`: inserting a vertex, moving one, and translating them all.
- `periodic.py`: periodic facet pairs, and dofs that are identified across them.
- `connectivity.py`: sums over the cells that share an entity, and connected components.
- `same_domain.py`: whether two meshes cover the same domain.
- `curved/`: curved cells, and their fit to the true geometry.
- `refinement/`: bisection, and geometric layers.
- `functions/`: finite element functions, their values at points, and their storage.

Arrays have a row for each cell that the rank owns, and facet f of a cell is opposite its vertex f.
A function that is marked "Collective" must be called on all ranks of the domain.
"""
