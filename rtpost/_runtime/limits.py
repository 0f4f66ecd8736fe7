"""The input that is accepted: limits on sizes, and the values that keywords may take.

The limits lie well above real use, so that a slip is refused before it costs anything. The values
stand here, apart from the code that they select, so that `--help` need not load the solver.
"""

from rtpost._runtime.errors import InputError

MAX_FORMULA_LENGTH = 10_000  # characters
MAX_FORMULA_DEPTH = 100  # levels of nesting
MAX_COUNT = 10_000  # eigenvalues
MAX_ORDER = {1: 12, 2: 12, 3: 7}  # by dimension
MAX_UNKNOWNS = 2_000_000  # unless the user allows more
MAX_CELLS = 100_000_000
MAX_POLYGON_VERTICES = 20_000
MAX_REGIONS = 2_000  # bodies, in all
MAX_PROBLEM_FILE_BYTES = 10_000_000

# The values of `shape`, `diagonal`, `element`, `estimator`, `marking`, `quantity` and `solver`.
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


def check_cell_count(cells: float) -> None:
    """Refuse a mesh of this many cells if it is beyond the limit."""
    if cells > MAX_CELLS:
        raise InputError(
            f"the mesh would have about {cells:.2g} cells, and the limit is {MAX_CELLS:,}; "
            "use a coarser one"
        )
