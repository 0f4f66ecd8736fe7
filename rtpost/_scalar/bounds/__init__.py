"""Lower and upper bounds on the eigenvalues of self-adjoint problems, by docs/bounds.md.

Ritz values are upper bounds, unless lower modes are skipped. A separator proves that at most N
eigenvalues lie below a number, and Lehmann and Goerisch's theorem turns it and the defects of the
Ritz functions into lower bounds. Start at `enclosure`.

- `enclosure`: `Encloser`, which places the separators of one solve and gives its intervals.
- `separators`: the counts that prove a separator, each with its own order and mesh.
- `lehmann`: the theorem, its trial functions and their defects, and the allowance for rounding.
- `comparison_solves`: the eigenpairs of the comparison problems, for rough coefficients.
"""
