"""The tuning constants of the first stage that `MarkovChainIS` and `Chib` share."""

# The pool
MIN_PARTICLES, MAX_PARTICLES = 200, 20_000  # enough for many levels; a bound on the stage's cost
CALLS_PER_PARTICLE = 100  # of max_calls, since a particle is scored again at every level
GIBBS_FRACTION = 0.5  # kept at each level: the better half, as in Botev, L'Ecuyer and Tuffin
FALLBACK_FRACTION = 0.2  # kept without Gibbs moves: longer chains, for a kernel that can reject
FIRST_SWEEPS, MAX_SWEEPS = 2, 16  # per move: before mixing can be judged; a bound on the cost
SWEEPS_POWER = 3  # of the excess loss of ancestors, so that the sweeps rise steeply with it
FEW_ANCESTORS = 20  # with fewer a region may well be missing, so the result warns
ENOUGH_ANCESTORS, MANY_ANCESTORS = 40, 100  # below the first, a new pool is sized for the second
PARTICLES_PER_POINT = 2  # only about half of the last level's particles need be in the event
BURN_IN = 20  # sweeps that decorrelate a pool with fewer than MANY_ANCESTORS
AGREEMENT_LEVEL = 1 - 1e-5  # of both stages' intervals, so that a false alarm is very rare

# The check of the conditionals
CHECKED_VALUES = 2000  # rows times inputs, since each such pair costs several model calls
MIN_CHECKED, MAX_CHECKED = 16, 200  # rows: some even with many inputs; a bound with few
LEVEL_CHECK_DIVISOR = 4  # intermediate levels check fewer rows, as a full check follows
LOG_NEGLIGIBLE = -50.0  # where both log-densities have fallen this far, they need not agree
BOUND_MARGIN = 1e-4  # the probes' distance from a truncation bound over the rows': close to it
