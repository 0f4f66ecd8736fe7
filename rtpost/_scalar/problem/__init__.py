"""The scalar eigenproblem −div(A∇p + b p) + c p = λρp, from a user's input to a checked record.

Start at `scalar_problem.ScalarProblem`, which every inner layer reads, or at the public
`problem.Problem`, which builds it.

- `conditions`: the boundary conditions that a user can state, and the pairs of periodic sides.
- `symmetry`: the axis of a body of revolution, and Bloch's phases.
- `boundary`: the conditions of all labels, as arrays with an entry for each facet.
- `summary`: the validation of the coefficients, and their sizes, ranges and singularities.
- `films`: the material of a film between two sides that the mesh has joined.
- `scalar_problem`: the record that holds all of these.
- `support`: which methods and bounds each kind of problem supports.
- `jumps`: a new mesh that follows the jumps and kinks of the coefficients.
- `problem`: the public `Problem`.
- `auxiliary`: simpler problems on the same mesh, for norms, shifts and heuristics.
- `form_bounds`: the relative form bounds of the poles of c.
- `comparison`: the problems below and above one whose coefficients are not smooth.

To add a boundary condition
---------------------------
1. In `conditions.py`, add its word to `_NAMED`, or its reader to `WITH_VALUES`, and mention it in
   `_USAGE`. The reader returns a `Condition`, which is u·n + αp = λσp. Problem files and the
   command line pass conditions through unchanged. If some α and σ express the new condition, as
   they do an impedance, nothing else needs code.
2. Otherwise give `Condition` a field for the new term, and `boundary.FacetConditions` an array of
   it, which `BoundaryConditions.on` fills. The other layers read that as `problem.facets`.
3. Add the term to the forms in `rtpost/forms.py`, whose coefficients `_scalar/ufl` supplies. Then
   add it to the default engine `_scalar/batched`, which reads its boundary facets from
   `_scalar/cells/pullback.py`. Searching for `steklov` shows every such place.
4. In `support.py`, say which methods, bounds and proofs do not cover the condition.
5. Document it in the docstring of `Problem` and in docs/kinds.md.
"""
