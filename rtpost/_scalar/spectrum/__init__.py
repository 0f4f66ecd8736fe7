"""The discrete eigenpairs of the scalar equation: the "solve" step, with either engine.

The searches themselves are in `rtpost._linalg`. This package adds what depends on the equation:
where to put the shift, when a search has gone far enough, and the form of the answer. Start at
`lowest.lowest_eigenpairs`. Each module imports only those above it.

    shifts           `definite_shift`: a pole below the spectrum, and not far from it
    pairs            `DiscreteEigenpairs`, with a canonical order and signs, and with adjoints
    numerical_range  where the eigenvalues of a problem that is not self-adjoint can lie
    interior         `InertiaCounts`, and the eigenpairs at given places or near a target
    lowest           the lowest eigenpairs, or those of least real part
"""
