"""The scalar eigenproblem −div(A∇p + b p) + c p = λρp, from a user's input to a checked record.

Start at `scalar_problem.ScalarProblem`, which every inner layer reads, or at the public
`problem.Problem`, which builds it.

- `symmetry`: the axis of a body of revolution, and the checks of Bloch vectors and periodic fields.
- `boundary`: the conditions that a user can state, the pairs of periodic sides, and the arrays with
  each facet's condition.
- `summary`: the validation of the coefficients, and their sizes, ranges and singularities.
- `scalar_problem`: the record that holds all of these.
- `support`: which methods and bounds each kind of problem supports.
- `jumps`: a new mesh that follows the jumps and kinks of the coefficients.
- `problem`: the public `Problem`.
- `auxiliary`: simpler problems on the same mesh, for norms, shifts and heuristics.
- `comparison`: the problems below and above one whose coefficients are not smooth, and the
  relative form bounds of the poles of c.

To add a boundary condition
---------------------------
1. In `boundary.py`, add its word to `_NAMED`, or its reader to `_WITH_VALUES`, and mention it in
   `_USAGE`. The reader returns a `Condition`, which is u·n + αp = λσp. Problem files and the
   command line pass conditions through unchanged. If some α and σ express the new condition, as
   they do an impedance, nothing else needs code.
2. Otherwise give `Condition` a field for the new term, and `FacetConditions` an array of
   it, which `BoundaryConditions.on` fills. The other layers read that as `problem.facets`.
3. Add the term to the forms in `rtpost/forms.py`, whose coefficients `_scalar/ufl` supplies. Then
   add it to the default engine `_scalar/batched`, which reads its boundary facets from
   `_scalar/cells/pullback.py`. Searching for `steklov` shows every such place.
4. In `support.py`, say which methods, bounds and proofs do not cover the condition.
5. Document it in the docstring of `Problem` and in docs/kinds.md.
"""
