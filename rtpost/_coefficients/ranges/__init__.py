"""Interval arithmetic on simplices: what a formula can do between the points that sample it.

See docs/coefficients.md#ranges. Start at `arithmetic.Range`.

- `arithmetic`: the `Range` of a real function, its sums and products, and elementary functions.
- `operand`: real and complex ranges as operands of NumPy's functions, and ranges case by case.
- `taylor`: bounds on the remainders of Taylor polynomials, as operands too.
"""
