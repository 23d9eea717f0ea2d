"""The tuning constants of `MarkovChainIS`. Those of its first stage are in `sampling.gibbs`."""

# Defaults
#: The first weight of the marginal part: in a mixture it is defensive, so it starts small.
FIRST_SHARES = {"semi-parametric": 1.0, "non-parametric": 0.0, "mixture": 0.1, "block": 0.1}
BLOCK = 4  # inputs per block: few enough for the states to cover their joint law
DRAWS_PER_PARTICLE, MIN_PILOT = 10, 4000  # the pool grows with n, but must find every region
PARTICLES_PER_STATE = 4  # so that the pool has more points than there are states to choose
SWEEPS = 2  # between uses of a pool's points, so that no round sees the same points again
LAPLACE_SCALES = 4  # in the states' range, so that the defensive law covers it and more

# Fitting
GROWING_ROUNDS, ROUNDS = 4, 5  # the last adds no states, so that every state's weight is fitted
RANDOM_ONE_IN = 2  # states taken at random, so that the bulk of the target is covered too
EVEN_SHARE = 0.1  # of the mixture weights stays uniform, so that no state is lost
SELECTION_POWER = 3  # of a point's importance weight: new states go where the proposal is thinnest
FIT_PAIRS, MIN_POINTS = 2**20, 2000  # state-point pairs bound a round's time; points, its noise
SHARES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 0.99)  # tried; neither part can vanish
EQUALISE_SHARE = 0.1  # equalising ignores the marginal part, so its weight must be no larger
QUANTILES, MAX_SPREAD = (0.1, 0.5, 0.9), 1.5  # equalise only if the outer two are within this ratio
LOG_OUTLIER = 5  # weights further from the median would dominate the equalising, so are left out
EQUALISE_STEPS = 200  # each is only two products of a matrix and a vector
MAX_SHRINK = 2  # the most that equalising divides a state's weight by: bounds the harm of overfit

# The check of the support condition
HELD_OUT_DIVISOR = 2  # the probes' pool is smaller than the first, since it only checks
DRAWS_PER_PROBE, MAX_PROBES = 10, 200_000  # keep the check's cost small beside that of the draws
PROBES_TO_WARN = 3  # one or two can exceed every draw's weight by chance
ERROR_SHARE = 0.5  # of rel_error: until the draws' error is below this, more draws may yet help

# Memory
DRAW_VALUES, TILE_VALUES = 2**21, 2**18  # numbers drawn and evaluated at once, whatever n is
MIN_PAIRS, MAX_PAIRS = 2**12, 2**15  # state-point pairs in a tile: little overhead; small arrays
INPUTS_PER_VALUE = 4  # inputs of a sweep that count as one stored number, in sizing blocks
