"""Public tools for convergence studies (docs/papers.md#measuring-errors). A solve uses none.

- `norms`: `measure_errors`, which compares an eigenfunction with a known or a finer solution.
- `convergence`: `ConvergenceTable`, which holds errors on a sequence of meshes and their rates.
"""
