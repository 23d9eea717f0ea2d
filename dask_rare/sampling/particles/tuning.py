"""The tuning constants that the particle methods for processes share."""

# The size of a round
DEFAULT_SIZE = 10_000  # as for `Splitting`
FIRST, LEAST = 2000, 50  # the first round is small, since it is run to learn what a particle costs
FIRST_ROUNDS, USUAL_LIFE = 50, 1000  # so it gets 1/50 of the budget, at these steps if no horizon
MOST_VALUES = 2**25  # numbers in a population, so that it fits in memory
LAST_SHARE, SHARE = 0.85, 0.7  # of the calls left, for a last round or another: one cut off is lost
SEARCH_CALLS, LEAST_COST = 5_000_000, 100  # ends a search for an unseen event, even on short paths

# Blocks
BLOCK_ROWS = 2**14  # more than a model gets, since each step costs a block a fixed overhead
PILOT_ROWS = 2**11  # small, because the whole population waits for the pilot
BLOCK_VALUES, LEAST_BLOCK = 2**17, 1024  # wide states get fewer rows, but enough for that overhead
MOST_BLOCKS = 512  # bounds the tasks of one step
SEGMENT = 2000  # the most steps between two checkpoints, and so the most that a kill loses
PATIENCE = 100_000  # with no horizon, this many steps towards one level suggest a faulty stop

# Costly simulators
COSTLY_FIRST, COSTLY_ROUNDS = 200, 8  # a first round's trajectories; it gets 1/8 of the budget
COSTLY_SEARCH = 3  # rounds after which an unseen event is given up
COSTLY_SEGMENT = 16  # steps between checkpoints: a kill loses little, and tasks outweigh the saving
MOST_COSTLY_BLOCKS = 10_000  # a trajectory a task, up to what fills any cluster

# Pilots that place levels
PILOT_DIVISOR = 8  # a pilot is this much smaller than the population, to add little to its cost
USUAL_PILOT, PILOT_N = 200, (8, 4096)  # enough for a quantile; bounded, as the driver sorts them
LEAST_PASSING = 24  # a pilot places no further level from fewer particles: it would be too noisy
SCORE_SHARE = 1 / 6  # of the survivors go by the score, in case the importance function misleads

# Selections on the way to a horizon
SELECTIONS = 32  # about this many times, evenly spread: each is a barrier and adds variance
END_DIVISOR = 5  # near the end, gaps are a fifth of the time left, in case the process forgets

# Whole paths
ENOUGH_ANCESTORS = 50  # paths from fewer are much alike, so a later round is awaited
MOST_TRACED, PATH_VALUES = 2**17, 2**22  # bound the memory: particles with lineages, numbers kept
TRACING_SHARE = 0.1  # of max_calls, since a replay adds nothing to the estimate

# Warnings
FEW_ANCESTORS = 20  # more than for a model: these estimates are more skewed, and can under-cover
EXTINCT_SHARE = 0.1  # with more of the particles in rounds that died out, larger rounds would pay
