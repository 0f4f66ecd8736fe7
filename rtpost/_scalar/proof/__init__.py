"""Certificates, from which `rtpost_checker` proves the bounds anew (docs/certificates.md).

Nothing here needs to be trusted, since the checker accepts or rejects what is written. This package
needs python-flint, and is loaded only for a solve with `certify`. Start at `prover`.

- `prover`: the certificate's two files, their check, and the bounds that follow.
- `witnesses`: the trial functions, fluxes and weights, on one mesh that suits all counts, and in
  the checker's Bernstein bases.
- `exact_mesh`: that mesh on one rank, with rational nodes that lie exactly on the given sides.
"""
