"""Formulas and UFL expressions as sequences of NumPy calls. Start at `parser.Formula`.

- `operations`: the operators and functions that a formula may use.
- `parser`: from text to a `Formula`, or to a number.
- `parameters`: the named constants that formulas may use.
- `ufl_expressions`: the evaluation of scalar UFL expressions by the same NumPy calls.
- `expression_graph`: the recorded calls of either kind, and their evaluation branch by branch.
- `level_sets`: the planes and quadrics on which such a graph switches branches.
"""
