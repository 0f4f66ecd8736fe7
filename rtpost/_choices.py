"""The names that keywords may take. They stand apart so that `--help` need not load the solver."""

SHAPE_NAMES = (
    *("square", "cube", "l-shape", "slit", "fichera", "disk", "drum-1", "drum-2"),
    *("interval", "rectangle", "box", "ellipse", "annulus", "ball", "cylinder"),
)
DIAGONALS = ("crossed", "right", "left", "union-jack")
ELEMENTS = ("rt", "bdm", "lagrange")
ESTIMATORS = ("postprocess", "residual", "bank-weiser")
MARKINGS = ("dorfler", "maximum")
QUANTITIES = ("frequency", "wavenumber", "effective-index")
SOLVERS = ("hybrid", "ufl", "saddle")
