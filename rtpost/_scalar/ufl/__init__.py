"""The scalar equation in UFL: what `rtpost.forms` is made of, and the engine that assembles it.

The equations themselves are in `rtpost.forms`. Start there, and then at `engine`, which is
`solver="ufl"`. Nothing here is loaded until a form or that engine is used. Each module imports
only those above it:

    assembly      forms compiled, and assembled into matrices and arrays; knows no equation
    symbolic      a coefficient's formulas as UFL expressions
    coefficients  `Coefficients`: all that a form reads of a problem
    spaces        function spaces, with their essential and periodic conditions
    operators     projections, averages and jumps, for which UFL has no operator
    (`rtpost.forms` stands here)
    eigenproblem  the eigenproblem as two assembled matrices for SLEPc
    engine        the functions of an `Engine`
"""
