"""Certificates, from which `rtpost_checker` proves the bounds anew (docs/certificates.md).

Nothing here needs to be trusted, since the checker accepts or rejects what is written. This package
needs python-flint, and is loaded only for a solve with `certify`. Start at `prover`.

- `prover`: from the solver's evidence to a checked certificate and its bounds.
- `witnesses`: the trial functions, fluxes and weights, on one mesh that suits all counts.
- `exact_mesh`: that mesh on one rank, with rational nodes that lie exactly on the given sides.
- `bernstein`: the functions in the checker's bases, conforming to the last bit.
- `certificate`: the two files, with the statement of the problem and the orders of the counts.
"""
