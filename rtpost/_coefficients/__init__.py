"""From what a user types for a coefficient to its values, ranges and Taylor remainders.

Nothing here depends on the boundary conditions or the discretisation. docs/coefficients.md has the
mathematics. Start at `coefficient.Coefficient`.

- `formula`: the parser of formulas, with their operations and parameters.
- `switches`: the planes and quadrics on which a formula jumps or has a kink.
- `ranges`: interval arithmetic and Taylor remainders on simplices.
- `sites`: the points and small simplices at which a coefficient is evaluated.
- `entries`: one scalar component, read from a number, a formula, UFL or a DOLFINx function.
- `cell_expansions`: a coefficient on each cell as a polynomial with a remainder.
- `regions`: the entries of many regions, merged into a few pieces.
- `coefficient`: a scalar, vector or matrix of entries, which may differ by region.
- `poles`: the location and the strength of poles, by bisection.
- `cell_ranges`: a coefficient's range, oscillation and singularities on each cell.

One idea runs through all of it. An entry calls nothing but NumPy's functions on the coordinates.
So the same entry gives values when the coordinates are arrays, ranges when they are
`RangeOperand`s, Taylor remainders when they are `ExpansionOperand`s, and its own graph when they
are `Call`s.
"""
