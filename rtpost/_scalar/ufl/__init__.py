"""The scalar equation in UFL: what `rtpost.forms` is made of, and the engine that assembles it.

The equations themselves are in `rtpost.forms`. Start there, and then at `engine`, which is
`solver="ufl"`. Nothing here is loaded until a form or that engine is used. Each module imports
only those above it:

    jit           form compilation, with a cache that jobs can share; knows no equation
    assembly      forms to matrices, vectors and arrays by cell; knows no equation
    symbolic      a coefficient's formulas as UFL expressions
    coefficients  `Coefficients`: all that a form reads of a problem
    checks        checks of what a user passes to a form
    spaces        function spaces, with their essential and periodic conditions
    operators     projections, averages and jumps, for which UFL has no operator
    (`rtpost.forms` stands here)
    constraint    periodic conditions imposed on assembled systems
    eigenproblem  the eigenproblem as two assembled matrices for SLEPc
    engine        the functions of an `Engine`
"""
