"""The constants of the scalar equation's adaptive solve that were chosen by experiment.

They decide how long a solve takes. No bound rests on any of them.
"""

# The a priori errors. They err on the large side, since a near miss costs a second solve.
WAVE_SPAN = {1: 1.1, 2: 0.87, 3: 0.82}  # by dimension: a wave's path across a cell, in edge lengths
CORNER_CONSTANT = 12  # the constant in the error of a singular cell
EDGE_RING_POWER = 0.8  # the digits that layers gain along an edge, over those at a corner in 2D
SEPARATOR_PLACE = 0.85  # the share of the spare modes that is expected to lie below the separator
LEHMANN_FACTOR = 1.3  # the constant in the width of an interval over its defect
MIN_TOL = 1e-12  # the tolerance below which rounding decides, and not the mesh

# The cost of a solve, in units of what one more mode takes for each unknown.
CELL_COST = 5  # the unknowns that a cell's own handling is worth
COST_PER_SOLVE = 12  # of the matrices and their factors
# By dimension, for exact quadrature and for other: times a cell's unknowns squared.
CELL_MATRIX_COST = {1: (2e-3, 2e-3), 2: (3e-4, 5e-4), 3: (3e-5, 4e-4)}
TABLE_COST = 0.06  # of the tables of basis functions, times a cell's unknowns to the power 2.5

# The order (docs/methods.md#the-order).
HIGH_MODE = 300  # from this place on, waves need more cells than corners do
GAP_ACCURACY = 1e-4  # the relative accuracy that may be needed to tell close modes apart
CELLS_PER_FEATURE = 30  # cells that an unforeseen feature takes before any accuracy is asked
MIN_LOWERED_ORDER = 3  # the least order to which a later solve may step down
CELLS_TO_GRADE = 100  # cells that a corner needs, however coarse the first mesh

# The first mesh (docs/methods.md#the-first-mesh).
UNKNOWNS_PER_MODE = 12  # scalar unknowns that each mode up to the last wanted one needs
ALWAYS_TRIED_MODES = 1000  # so many are tried even if their first mesh exceeds `max_unknowns`
MAX_A_PRIORI_UNKNOWNS = 200_000  # added without a solve; more are worth measuring the errors first
CELLS_FOR_SAMPLING = 100  # the fewest cells, if coefficients vary
CELLS_FOR_FEATURES = 3000  # cells that may be added around narrow features
LIGHT_DENSITY = 1e-6  # of the mean; a lighter cell's own modes lie far above the wanted ones
POLE_SEARCHES = 8  # rounds of moving poles to vertices, each of which finds one pole in a cell
MIN_VERTEX_WEIGHT = 0.08  # the least barycentric coordinate of a new vertex, for well-shaped cells
MAX_JACOBIAN_DEVIATION = 0.5  # of a curved cell at a pole, whose bounds need less than 1
HALVINGS_AT_ONCE = 8  # of the cell at a pole in 1D, between two checks of the pole's strength

# The phases.
MAX_EIGENVECTOR_ERROR = 1e-5  # the loosest accuracy of eigenvectors that bounds will check
MAX_CROWDING = 4  # the `WeylLaw.crowding` beyond which poles inside the spectrum are quicker
RESOLVED_TARGETS = 100  # errors within so many targets get bounds without waiting for a good gap
NEGLIGIBLE_EIGENVALUE = 1e-9  # relative to the other eigenvalues, or to the terms that make it up
MAX_CERTIFIED_WIDENING = (
    100  # beyond this factor, ordinary bounds are worth more than verified ones
)
