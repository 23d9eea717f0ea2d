"""Tuning constants of `Auto`.

The *scale* is about how many calls the run will make (`pilot.scale_of`). *Work* is calls times
squared relative error, and ESS is effective sample size.
"""

# The choice of a method
DEFAULT_REL_ERROR = 0.02  # the goal when neither rel_error nor max_calls is given
WHOLE_PATHS = 20  # of a process, kept for the user to look at
COMMON = 0.08  # from this probability up, plain Monte Carlo does as well as a mixture
USUAL_WORK, LEAST_SCALE, MOST_SCALE = 10, 12_000, 1e9  # the scale of a run that aims at an error

# Surrogates
FEW_CALLS = 2500  # up to here a vectorised model's calls are taken to be costly too
MOST_SURROGATE_CALLS = 50_000  # from here the surrogate's own sampling error is what remains
HANDOVER_SEARCHES = 2  # with fewer calls than so many cost, a mixture would do no better
CONTROL_BUDGETS, CONTROL_MODES = (1500, 150_000), 4  # calls left, and modes, for a control variate
CONTROL_TAUGHT, CONTROL_HELD, CONTROL_ERRORS = 240, 100, 0.05  # with more wrong it saves little

# The search for modes
SEARCH_SHARE, RESERVE = 0.6, 0.18  # of the budget: the most for it, and the least to leave
AMPLE_SEARCHES = 10  # that a run with no budget may always pay for
EXPLORING_SHARE, MOST_EXPLORING = 0.25, 15_000  # of the scale; more seldom finds anything
NARROW_DRAWS = 1000  # from so many, a mode much narrower than a half-space is often hit
MOST_ALARMS, ALARM_SHARE = 4, 0.04  # signs of a missing mode reopen it, each with more calls
STRAY_SHARE = 0.02  # of the value, from which unexplained hits get components of their own
LEAST_POWER, WEAK_ERROR = 0.9, 0.1  # an error above a tenth hardly claims to hold such a mode

# The pilot
PILOT_SCALE, PILOT_END = 20_000, 0.7  # it is cheap from here; it ends by this share of the budget
KEEP, CALLS_PER_PARTICLE, PARTICLES = 0.1, 40, (100, 600)  # it need only be right to a few times
# Its points are correlated; fewer show no mode.
MOST_SURVIVORS, CORRELATION, FEWEST_HITS = 100, 5, 4
# Calls to leave a plateau, by vectorized.
LAST_LOOK, FAR_LEVELS = {True: 100_000, False: 10_000}, 20
NOTABLE_LOSS, MOSTLY_LOST = 0.01, 0.5  # its mass outside the mixture: an alarm; a failed search
TRIAL_BATCHES = 4  # a mixture that is still poor after so many calls for a pilot

# The budget for fitting
LEARNING_SHARE = 0.4  # of the calls left after the search; the rest is for the estimate
LEAST_LEARNING = 100  # fewer draws teach too little to be left out of the estimate
LEARNING_CALLS, LEARNING_PER_INPUT = 50_000, 300  # a cap on that
MOST_FITTED_VALUES = 2**22  # bounds the numbers that come to the driver for a refit
FITTED_HITS, HITS_PER_INPUT, HITS_PER_MODE = 4000, 8, 150  # a refit needs more with more parameters

# Batches
EVEN_FITTING, EVEN_ESTIMATING = 0.4, 0.1  # minor modes need draws for their fit, fewer afterwards
LEAST_BATCH, BATCH_PER_MODE = 300, 40  # each mode needs this many more draws than there are inputs
SMALLEST_BATCH, FEWEST_BATCHES, BUDGET_DIVISOR = 20, 16, 10  # many batches on any budget
BATCH_GROWTH, MOST_GROWTH, LEAST_GROWTH_DIVISOR = 1.5, 2, 5  # geometric growth: few steps
LAST_BATCH = 1.3  # a batch takes all that is left, rather than leave too little for another
COUNTED_DIVISOR, MOST_LEAST_COUNTED = 3, 4000  # a third of earlier calls, to let missed modes show
PROVEN_ESS, PROVEN_WORK = 1500, 3  # a mixture this good on this many draws has nothing to learn

# The start of the estimation phase
READY_ESS, LEAST_READY_ESS, CALLS_PER_ESS = 50, 10, 400  # a batch's work is unreliable below this
GOOD_WORK, STALLED, BATCHES_AHEAD = 5, 0.7, 2  # stop fitting if good, no longer gaining, or late
# Draws are discarded only for a clear gain, with calls left.
RESTART_GAIN, RESTART_DIVISOR = 1.2, 10

# Which estimate to report, and when to give up
LEAST_EFFECTIVE = 8  # fewer effective draws say nothing reliable, even about their own error
CLEARLY_SMALLER = 1.7  # so their error must beat the pilot's by this factor
MISSED_MOST = 10  # an estimate this many times the pilot's shows that the pilot missed a mode
NOTABLE_ALLOWANCE = 0.5  # an allowance for missing modes is warned of from this share of the error
DISAGREEMENT = 0.98  # two stages disagree if their intervals at this level do not meet

# Falling back on splitting or Monte Carlo
WORK_PER_LEVEL = 36.0  # splitting's work is about this times its number of levels, squared
USEFUL_ERROR = 0.6  # a fallback with a larger error is not worth giving up a mixture for
TRIAL_WORK, TRIAL_DIVISOR = 5, 10  # fewer draws cannot tell that the work is worse than the rival's
ROUNDS, LEAST_ROUND = 4, 5000  # about four rounds, so that the last overshoots by little
FEWEST_PARTICLES, MOST_PARTICLES, MOST_VALUES = 20, 1_000_000, 2**24  # the caps bound memory

# Expectations
# For a median and a deviation; the least scale, in searches.
BASELINE_DRAWS, MEAN_SEARCHES = 200, 10
OUTLYING = 30.0  # deviations: a nearer value that is rarer than 1e-3 adds less than the variance
MEAN_SEARCH_SHARE, MEAN_EXPLORING = 0.3, 1500  # of the scale; the most wide draws
MEAN_FAR = 1e-4  # a failure of the search's calls this far out does not stop the run
MOST_RAYS, RAY_POINTS, TAIL_VARIANCE = 32, 24, 0.5  # tails matter from this share of the variance
MEAN_FITS, OWN_SHARE, MEAN_MARGIN = 3, 0.1, 5.0  # the inputs' own law bounds the weights by ten

# Quantiles
COMMON_TAIL = 0.01  # from this probability up, splitting alone is used
CALLS_PER_DECADE = 400  # the budget that a mixture needs for each tenfold fall in probability
PILOT_SHARE, PILOT_KEEP, MOST_PILOT = 0.1, 0.125, 1000  # the pilot need only locate it roughly
MARGIN = 2.0  # the mixture is fitted to an event this many times as likely, so it covers the tail
LEAST_GAP, MOST_GAP = -1.0, 3.0  # the log of that ratio within which a fitted mixture still serves
MOST_FITS, REFIT_ROOM = 3, 4  # a refit must leave several times the calls made so far
SPLITTING_WORK = 10.0  # splitting's work for a probability p is about this times log(p)**2
SPLITTING_CALLS, LACKING_ERRORS = 100, 2  # switch with 100 |log p| calls left, or modes missing
PROVEN_TAIL_ESS, PROVING_DRAWS, PROVING_SHARE = 200, 50_000, 0.6  # enough with no alarm, or late
LEAST_TAIL_BATCH, MOST_TAIL_VALUES = 3000, 2**25  # a batch is held in memory until it is summed
KNOT_GAP, REACH = 0.015, 1.5  # in log p: the curve's spacing, and its trust below the threshold
