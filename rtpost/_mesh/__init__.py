"""A distributed simplicial mesh with names, its refinement, and functions on it.

Nothing here knows an equation. Start at `domain.py`, and then read `layout.py`. In the order in
which they import each other:

- `primitives/`: the reference cell, quadrature, bases, and algebra on plain arrays.
- `layout.py`: the labels, names and cellwise polynomials that a mesh carries.
- `domain.py`: `Domain`, which is a straight DOLFINx mesh with a layout, and its cells' geometry.
- `distribution.py`: between a domain and plain arrays on each rank.
- `distortion.py`: bounds on how far the mesh is from the domain that the user gave.
- `translation.py`: a domain moved by a vector.
- `periodic.py`: periodic facet pairs, and dofs that are identified across them.
- `connectivity.py`: sums over the cells that share an entity, and connected components.
- `same_domain.py`: whether two meshes cover the same domain.
- `curved/`: curved cells, and their fit to the true geometry.
- `refinement/`: bisection, geometric layers, and the insertion of vertices.
- `functions/`: finite element functions, their values at points, and their storage.

Arrays have a row for each cell that the rank owns, and facet f of a cell is opposite its vertex f.
A function that is marked "Collective" must be called on all ranks of the domain.
"""
