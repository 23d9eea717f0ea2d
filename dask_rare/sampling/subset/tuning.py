"""The tuning constants of subset simulation."""

import math

# Levels
MOST_TIED = 0.9  # a level that keeps a larger share of the particles is too little progress
LOG_PATIENCE = -40 * math.log(10)  # no run is called stalled above this: the event may be that rare
LOG_FLOOR = -1000 * math.log(10)  # no run goes below this, so that an impossible event ends
STALL_WINDOWS = 8  # progress is judged on the last eighth of the levels, since one level is noisy

# Markov chains
CHAINS_TO_ADAPT = 16  # with fewer in a block, each would sway its own step size, and be biased
SHORT_STEP, MOST_NARROWING = 0.2, 0.1  # a step this short keeps shrinking, at most tenfold a level

# The tail curve
MOST_SUBSAMPLED = 2**14  # scores sent to the driver at each level, whatever the population's size
KNOT_GAP = {"probability": 0.12, "quantile": 0.04}  # in log-odds; a quantile is read off the knots
