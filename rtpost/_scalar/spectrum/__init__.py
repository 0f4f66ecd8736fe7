"""The discrete eigenpairs of the scalar equation, with either engine. All searches are collective.

The searches themselves are in `rtpost._linalg`. This package adds what depends on the equation:
where to put the shift, when a search has gone far enough, and the form of the answer. Start at
`search.lowest_eigenpairs`. Each module imports only those above it.

    location  where the eigenvalues lie: a shift below them all, and the numerical range
    pairs     `DiscreteEigenpairs`, with a canonical order and signs, and with adjoints
    search    the lowest eigenpairs, those at given places, and those nearest to a target
"""
