"""The tuning constants of `ConditionedWalk`. The weights are exact whatever their values."""

# Sampling
DEFAULT_DRAWS = 10_000  # with no size and no goal; the weights are nearly equal, so few suffice
PATIENCE = 30_000  # with rel_error, draws without a hit after which the run gives up
TILE = 16_384  # walks simulated together, which bounds the size of the arrays
TERMS_PER_VALUE = 8  # terms that count as one stored number: they cost a block time, not memory
SPARE_PATHS = 2  # kept beyond a block's share of the sample, so that a small block keeps some
FINGERPRINT_PATHS = 3  # enough for a resumed run to recognise the model
DEFENSIVE_SHARE = 0.01  # last terms that ignore the interval, in case the table misjudges it
EVEN_SHARE = 0.01  # draws shared evenly between the intervals, however unlikely they seem

# Warnings and refusals
MAX_RATIO, RATIO_ERRORS = 3.0, 3  # h is poor if the estimate is this factor plus these errors off
CELL_WIDTHS, DEVIATIONS = 2, 0.25  # a term further than both from its cell's value was missed
MAX_CELL_VARIANCE = 2.0  # of a log-weight, from variation within cells: more is refused
MAX_UNTABULATED = 1e-3  # the share of walks that may need a term from beyond the table
ROUNDED_MASS = 1e-12  # a term may be non-finite on this mass by rounding alone, as log(1 - x) is

# The table of a term
GRID_SCALE, GRID_DENSITY, GRID_EDGES = 8, 2048, 4580  # edges 8 sinh(k / 2048) reach a 1e-300 tail
MAX_CELLS = 40_000  # bounds the evaluations of the transform
CURVED, CURVED_SHARE = 0.2, 0.25  # second over first difference to bisect; spare cells per pass
CELLS_PER_SCALE = 32  # within 1 / twist, so that the twist is nearly constant on a cell
INTERVAL_SCALE = 4  # or within this many widths of the interval, so that the last term can hit it
MIN_VISITS = 1e-6  # a cell that a walk visits less often is not worth bisecting
MAX_DIVISOR, MAX_SPANS = 100, 1e7  # bound the search for a lattice span, and so its rounding

# The twist
TAIL_VISITS = 0.01  # a heavy tail that a sum meets this seldom is left out of the typical term
BELOW_MAXIMUM = 0.01  # terms per walk below their maximum, if all need it: keeps the twist finite
CAP_FACTOR = 1.5  # above 1, so that a capped term alone still carries the sum past the threshold
LOG_COMMON = -1.0  # the log-probability above which an event needs no h-function

# The h-function
USUAL_WORK, MAX_WORK = 2e5, 1e10  # multiplications: per term at first; over all terms at most
MAX_HALVINGS = 4  # of the lattice step, each of which takes four times the work
CONVERGED, DIVERGED = 0.1, 0.5  # change of log h_0(0) on halving the step: accepted; refused
DEPTHS = (26.0, 60.0, 200.0, 600.0)  # -log of the neglected probability, cheapest first
LOG_MARGIN = 14.0  # what is neglected must be below about a millionth of h_0(0)
CHERNOFF_RATES = tuple(2.0**k for k in range(-4, 14))  # per range of a term; each gives a bound
