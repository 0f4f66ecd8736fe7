"""The constants of the loop and of refinement that were chosen by experiment.

They decide how long a solve takes and when it gives up. No bound rests on any of them. An error
"in tolerances" is one divided by the error that the tolerance allows its mode.
"""

# Slices of a long window (docs/windows.md#long-windows).
SLICE_SIZE = 120  # the most wanted modes in one eigensolve; fewer gain nothing, as each has spares
SLICE_END_CHOICES = 10  # a slice ends in the widest of its last so many gaps
PILOT_MODES = 24  # the highest so many modes adapt the mesh before a window of several slices

# Targets of refinement.
SPARE_ACCURACY = 0.05  # a spare mode may err by this share of its distance from the wanted ones
GOAL = {1: 0.2, 2: 0.4, 3: 0.85}  # by dimension: the error that a step aims for, in tolerances
MAX_PROVISIONAL_GAIN = 30  # the factor by which a step aims to lower estimates that await bounds
RESOLVED = 1e-4  # a relative error at which the lack of bounds suggests a missed mode
WIDE_INTERVAL = 0.3  # a relative width from which on separators beside each mode are tried

# When to stop (docs/methods.md#when-refinement-stops-early).
PROGRESS = 0.9  # a solve makes progress if it multiplies the error by less than this
MAX_STALLED_GRADED = 4  # solves in a row without progress, in the default loop
MAX_STALLED_CLASSICAL = 100  # solves in a row without progress, if each marks only once
MIN_PREDICTED_GAIN = 0.8  # a mesh is worth a solve if it multiplies the error by less than this
RECOUNT_CELLS = 2000  # a mesh with fewer cells is refined uniformly once, if its count fails

# The size of one graded step (docs/methods.md#the-default-loop).
MAX_GROWTH = 16  # the factor on the cells, beyond which a prediction is not worth following
CAUTIOUS_GROWTH = 2  # the factor on the cells after a solve without progress
FREE_CELLS = 1500  # cells that any step may add
LARGE_MESH = {1: 100_000, 2: 100_000, 3: 45_000}  # by dimension: unknowns that make a solve dear
TINY_MESH = 0.25  # of a large one; so small a solve is no reason to give up
UNMARKED_SHARE = 0.05  # of the error, in the cells that the step after such a solve does not split
EXTRAPOLATION_CELLS = 50_000  # beyond so many cells, a prediction is extrapolated and not refined
UNRESOLVED = 0.3  # a relative error above which predictions are not trusted
PREDICTION_MARGIN = 2  # the factor by which a prediction may overstate a discretisation error

# Changing the degree (docs/methods.md#the-order).
MAX_RAISE = 3  # degrees in one step, beyond which the measured smoothness says too little
# By dimension: the cells that conformity adds, over the root of the others that are added.
CLOSURE = {1: 0, 2: 0.4, 3: 1.2}
ROOM_TO_REFINE = 2  # the factor on the cells that `max_unknowns` must allow at a raised degree
RIVAL_MARGIN = 1.2  # the factor by which another degree must promise less work, to be tried
# The most error, in tolerances, that may be predicted for such a degree. It is below the `GOAL` in
# 3D, where a near miss is dear, and errors along edges are hard to carry to another degree.
RIVAL_ERROR = 0.5
MAX_RIVALS = 2  # degrees whose meshes are built beside that of the first choice
CHANGE_PENALTY = 1.1  # the factor on the predicted work for each degree that is added or removed

# The rounds of bisection within a step.
ROUND_ERROR_RATIO = 16  # the largest over the least error of the cells that one round splits
SMALLER_ROUNDS = 3  # tries, each with fewer cells, to fit a last round within the size limit
CHORD_ROUNDS = 5  # rounds in a row that split chords, since doing so may make new ones
LONE_ROUNDS = 2  # the first of those, which split no other edges where shapes allow that
CORE_SHARE = 0.5  # the error that the innermost layers may always have, over that of the rest

# The error model near singularities (docs/methods.md#layers).
NARROW_ANGLE = 0.82  # in radians: of a cell at a corner, below which its rings gain no more
RING_FACTOR = 2.5  # in 2D, what layers leave of a measured error, over its asymptotic value
WIDE_ANGLE = 1.25  # in radians: of a cell at a corner, from which on it is better bisected
JUNCTION_SHARE = 1  # over degree³: the share of a cell's error that layers leave where edges meet
VERTEX_CONTACT = 0.15  # the error of a cell that meets a sharp edge in a point, and not in an edge
RINGS = 6  # rings of cells around a singular one, beyond which little of its error is left

# How the model's rates are corrected. The gain is the logarithm of the factor on the error.
MIN_GAIN_TO_CALIBRATE = 10  # a step that was predicted to divide the error by less says too little
SHORTFALL = 0.8  # the achieved over the predicted gain, below which the rates are lowered
MIN_CORRECTION = 0.3  # the least factor on a rate after one step
SINGULAR_FACTORS = 0.1, 1.2  # the range of the factor on the singular rates
MIN_SMOOTH_FACTOR = 0.4  # the least factor on the smooth rate

# Fitting curved cells to the true geometry (docs/geometry.md#the-misfit).
MAX_MISFIT_ERROR = 0.4  # the error from the misfit, in tolerances, above which the mesh is refitted
MISFIT_GOAL = 0.15  # the error from the misfit that refitting aims for, in tolerances
MISFIT_ROUNDS = 4  # rounds that may pass without halving that error
MISFIT_GROWTH = 3  # the factor on the cells that is allowed without halving that error
MISFIT_MIN_CELLS = 1000  # cells that a mesh counts as having at least, for that factor

# Memory in bytes, fitted to adaptive solves with bounds.
BYTES_PER_UNKNOWN = {1: 1200, 2: 1200, 3: 4000}  # by dimension
BYTES_PER_UNKNOWN_AND_MODE = 100
MIN_BYTES_PER_UNKNOWN = 150  # what any solve needs
LIBRARY_BYTES = 300e6  # what the libraries take on each rank
MIN_UNKNOWNS = 10_000  # unknowns that always fit beside the libraries
