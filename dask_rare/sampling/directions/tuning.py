"""The tuning constants of directional sampling, with or without strata."""

# The number of rays
DEFAULT_N = 5000  # with no size and no goal; also the fewest that a rel_error is planned for
RELATIVE_VARIANCE, CALLS_PER_RAY = 30, 3.0  # guesses for one ray, to plan before any is measured
GROWTH, LEAST_BATCH = 3, 1000  # a batch is at most 3 times the rays so far: its cost is a forecast
SLIGHT_BATCH = 100  # a batch this many times smaller than the total is not worth running
PATIENCE, SEARCH = 1_000_000, 20_000  # with no budget, ends a run with dominant terms; with no hit

# The adaptation phase, whose rays do not count
LEARNING_SHARE, LEARNING_RAYS = 0.06, (96, 20_000)  # few, since they only fit the search on a ray
LEARNING_BATCHES, BATCH_BUDGETS = 3, 4  # a third of the rays, a quarter of the calls: room to refit
ENOUGH_HITS = 8  # fewer say too little about where the event lies
OVERRUN, MOST_LEARNING = 1.2, 0.4  # caps on its calls: times its share; of the budget, if unsettled
EXTRA_RAYS, EXTRA_SHARE = 3, 0.5  # if unsettled, it goes on to 3 times its rays or half the plan

# The grid along a ray
RESOLUTIONS = 1e-3, 1.25  # what a user may ask for: finer is too costly, coarser misses too much
REACHES = 1e-10, 1e-25, 1e-60  # the mass left beyond the rays, lower at each try without a hit
NEGLECTED, ERROR_RATIO = (1e-9, 5e-3), 30  # then a share of the value, far below its error
LEAST_MASS = 1e-100  # keeps the outer radius finite
STEP, FINE_STEP, FINEST_STEP = 1.0, 0.25, 1 / 32  # finer once rays are seen to leave the event
FIRST_THOROUGH, THOROUGH = 0.25, 0.125  # rays scanned to the origin: few, since they are costly
NOTABLE = 0.03  # thin gaps bias the value noticeably from this share of the probability
BOUNDED, INNER_MARGIN = NOTABLE / 10, 0.5  # scan to below bounded intervals that hold this share
AUDITS = {True: 0.05, False: 1.0}  # checks per crossing, by whether rays count: few, to save calls

# Bisection
MOST_BISECTIONS = 60  # more than a float has bits
THIN_PRECISION = 0.1  # a thin interval's weight depends on its width, so that is found this closely
BRACKET, LEAST_BRACKET = 0.5, 1e-4  # a bracket of half the terms' spread adds 1/24 to the variance
TRUSTED_ESS = 10  # below this effective sample size that spread is unsure, so brackets are narrower

# The cost of a ray
STEADY_COST = 30  # fewer rays than this may all have been cheap by luck
BISECTION_CALLS = {True: 16, False: 4}  # by whether the origin is inside: near it takes longest
COST_MARGIN, WORST_COST, COST_ERRORS = 1.15, 1.3, 4  # on the mean cost: a batch must not overrun
SHRINK = 0.9  # on a batch that does not fit: gentle, to leave little of the budget unused

# The estimate
MOST_HITS, LEAST_HITS, MOST_VALUES = 1024, 16, 2**17  # hits kept for the strata: a small checkpoint
BLIND = 4.0  # with fewer effective directions, the terms seen say nothing of those unseen
MOST_UNSCANNED = 0.9999  # keeps the allowance for the mass beyond the rays finite

# Strata
MOST_INPUTS = 12  # the number of quadrants doubles with each
DEFENSIVE, DEFENSIVE_TRIALS = 0.12, 8  # the least even share, which bounds weights; shares tried
BLUR = 0.25  # a hit's kernel width over a typical coordinate, so that near quadrants get rays too
WEAK, WEAK_HITS = 0.25, 10  # influence below 0.25 min(1, 10 / sqrt(hits)) of the largest is noise
LEAST_CLIPPED = 3  # at least this many of the largest masses are made equal, so none decides alone
