"""Interval arithmetic on simplices: what a formula can do between the points that sample it.

See docs/coefficients.md#ranges. Start at `arithmetic.Range`.

- `elementary`: the functions of one variable, with their slopes and singularities.
- `arithmetic`: the `Range` of a real function, and its sums, products and compositions.
- `operand`: real and complex ranges as operands of NumPy's functions.
- `taylor`: bounds on the remainders of Taylor polynomials, as operands too.
"""
