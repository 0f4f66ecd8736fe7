"""The scalar eigenproblem −div(A∇p + b p) + c p = λρp, from a user's input to a checked record.

Start at `scalar_problem.ScalarProblem`, which every inner layer reads, or at the public
`problem.Problem`, which builds it.

- `symmetry`: the axis of a body of revolution, and the checks of Bloch vectors and periodic fields.
- `boundary`: the conditions that a user can state, the pairs of periodic sides, and the arrays with
  each facet's condition.
- `summary`: the validation of the coefficients, and their sizes, ranges and singularities.
- `films`: the material of a film between two sides that the mesh has joined.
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
   `_USAGE`. The reader returns a `Condition`, which is u·n + αp = 0 or u·n = λσp with σ ≥ 0; α and
   σ cannot be combined. If that expresses the new condition, go to step 5. An impedance at a fixed
   frequency is a complex α, but a condition in √λ would make the eigenproblem quadratic.
2. For a new term, first add a `Feature` to the rows "bounds" and "certify" in `support.py`. A
   method accepts whatever its row does not list, so check the other rows too.
3. Give `Condition` a field for the term, and `FacetConditions` an array of it, which the other
   layers read as `problem.facets`. `BoundaryConditions.on` fills it. Keep the new facets out of
   `neumann` there, which takes all with α = σ = 0.
4. Add the term to the forms in `rtpost/forms.py`, whose coefficients `_scalar/ufl` supplies. Then
   add it to the default engine, which gets its boundary facets from `Pullback.robin_sides` in
   `_scalar/cells/pullback.py`. That yields only facets with α or σ, so extend it, and then each of
   its callers. Check `self_adjoint`, `dtype`, `quadrature_is_exact` and `floor_is_unknown` in
   `scalar_problem.py` too.
5. Document it in the docstring of `Problem`, in `_cli/arguments.py` and in docs/kinds.md.
"""
