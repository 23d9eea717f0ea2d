"""The tuning constants of `ZeroVariance`, for Markov chains and for networks."""

DEFAULT_DRAWS = 10_000  # with no size and no goal; the weights are nearly equal, so few suffice
TILE_VALUES = 2**21  # numbers simulated at once (for a network, particles * links): bounds memory

# Chains: the region on which the value function is solved
GUESSED_STATES, UNGUESSED_STATES = 20_000, 100_000  # more if no guess takes over outside it
BUDGET_DIVISOR = 4  # it may use a quarter of the calls, which leaves most of them to the paths
MAX_VALUES = 2**23  # numbers in its states' successors: bounds memory
MIN_BATCH, GROWTH_DIVISOR = 32, 8  # it grows by an eighth: few rounds, yet nearly best first
UNGUESSED_ONE_IN = 4  # new states chosen by probability alone, in case the guess is wrong
FIRST_SOLVE, SOLVE_GROWTH = 64, 2  # solved at doubling sizes, so the last solve dominates the cost
#: It stops growing when the rest can hold no more than this share of the value. A cost has no known
#: upper bound, so the rest must leave room for a vast penalty.
NEGLIGIBLE = {"probability": 1e-10, "expectation": 1e-50}
REMOTE = 1e-40  # or when the guess gives the rest this share, as on the far side of a drift
SOLVED = 1e-6  # a value with this relative error needs no defensive mixture
MANY_RETURNS = 10  # to the start: from here on, a cost is cheaper to find by regeneration
GUESS_TILE = 2**16  # numbers in the states guessed at once, between which max_time is checked
GUESS_CHECKS = 16  # states at which the guess is stored, for a resumed run to recognise it

# Chains: the linear equations
LITTLE_WORK, MAX_WORK = 2e8, 5e10  # to eliminate a band: cheap enough to do at once; a last resort
MAX_ITERATIONS, CHECK_EVERY = 2000, 8  # then eliminate; a check costs about as much as a step
LU_WORK, SHORT_PATHS = 5e9, 1e4  # SuperLU cannot be paused, so under a second; it loses 4 digits
DENSE_SHARE = 0.1  # with this share of all possible moves, dense products beat sparse ones
DENSE_BLOCK = 64  # states removed at once from a dense chain: enough for fast matrix products
MAX_FILL = 2**23  # moves kept during elimination: bounds memory, and the time between pauses
LOG_MAX_ERROR = -2  # the error bound is of first order, so it is not trusted above exp(-2)

# Chains: uniformization, in units of one move in a sparse product
MAX_TRANSIENT_WORK = 4e9  # a few seconds; beyond it, paths are drawn instead
MAX_ROUNDING = 0.01  # reached at 1e13 jumps, which no simulation could follow either
STEP_OVERHEAD, DENSE_SPEED = 5000, 16  # Python's cost for a product; how much faster a dense one is

# Chains: the paths
FIRST_PATHS = 128  # a small first batch shows how long paths are, and finds any that never end
BATCH_GROWTH = 15  # times the paths so far, since their mean length is only roughly known
FIRST_STEPS = 256  # the length assumed for a path before any is seen: long, to stay in budget
STEPS_MARGIN, MIN_PATHS = 1.5, 64  # room in the budget for long paths; a smaller batch adds little
PATIENCE = 100_000  # with rel_error, paths without a hit after which the run gives up
POWERS = (1.0, 0.6, 0.25)  # of the zero-variance weights: flatter laws allow for a too steep guess
MIN_DEFENSIVE, MAX_DEFENSIVE = 0.02, 0.5  # share of paths: some always; at most doubles a weight
VARIANCE_SHARE = 0.5  # that share over the relative variance, so it adds less than there is already
FLOOR = 0.002  # shared evenly by the useful moves, however poor a law thinks them
FLOORED_STEPS = 16  # after this many steps the floor fades, or it would spoil long paths
RETURN = 1 / 128  # rate of switching back to the main law, so that no path drifts for ever
SOLVED_MOVES = 4096  # a solved chain's path is then cut and given its state's value, to save time
ROULETTE, SURVIVAL = 1e-4, 0.5  # a path that can add only this share survives with this probability
UNSEEN_ERRORS = 2  # warn if one more path could move the mean out of about its 95% interval

# Networks
MIN_REPLICATES = 20  # their spread gives the error bar, so they are made narrower rather than fewer
MIN_WIDTH, WIDTH_PER_NODE = 32, 4  # first width: room for a few states per node of the frontier
NOISY = 0.1  # above this relative spread, widening cuts error and skew faster than repeating does
TOO_NARROW, TOO_NOISY = 8, 0.5  # such replicates can miss what matters unnoticed, so they warn
MIN_WIDENING = 2  # wider replicates replace all earlier ones, so a smaller factor does not pay
ROUND_DIVISOR = 2  # a round adds about half the draws so far, which bounds what a kill loses
FINEST_UNIT = 1 / 64  # of a link's cost: rounding blurs the priorities a little, and adds no bias
LINKS_AT_ONCE = 2**15  # in one maximum flow: shares SciPy's overhead between many small graphs

# Networks with every node a terminal: recursive contraction
MANY_LINKS = 64  # up to here particle systems take a fraction of a second, and are more precise
COPIES = 2  # of a graph at each step: more would add variance, and not save work
FIRST_CONTRACTIONS = 200  # a cut that holds most of the probability survives in dozens of them
CONTRACTED_LINKS = 2**15  # in the replicates of one batch, all of whose steps stay in memory
LEAST_REDUCTION = 0.05  # of the links: a pass of reductions that removes fewer is the last
TRACED = 2  # sample points for each draw, since tracing one back costs about as much as a draw
