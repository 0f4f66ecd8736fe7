"""What the coefficients and the geometry say about each cell, without solving the eigenproblem.

Start at `pullback`, on which the other modules and the batched engine build.

For the theorems of docs/bounds.md:

- `pullback`: the coefficients on batches of cells, mapped to the reference cell.
- `poincare`: the constants of the Poincaré and trace inequalities.
- `remainders`: bounds on the error of quadrature, for coefficients that are formulas.
- `weakened_form`: the terms without derivatives in the separator's form, and the loss θ_K.

For steering the solve and estimating its errors:

- `a_priori`: Weyl's law, and the bottom of the spectrum.
- `rounding`: how far rounding may move eigenvalues.
- `dofs`: the unknowns that Dirichlet conditions leave free, and the size of the spectrum.
- `drift`: the exponential weight that removes most of a strong drift.
- `singularities`: the exponents γ at corners, edges, junctions of materials and poles; and the
  error that a non-integrable pole causes, which no sample shows.
- `resolution`: thin cells, boundary layers, and the check for modes that the mesh could miss.
"""
