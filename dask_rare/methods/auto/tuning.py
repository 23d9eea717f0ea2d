"""Tuning constants of `Auto`, except those inside its search for modes.

The *scale* is about how many calls the run will make (`exploration.scale_of`). *Work* is calls
times squared relative error, and ESS is effective sample size.
"""

# The choice of a method
DEFAULT_REL_ERROR = 0.02  # the goal when neither rel_error nor max_calls is given
WHOLE_PATHS = 20  # of a process, kept for the user to look at
COMMON = 0.08  # from this probability up, plain Monte Carlo is done before a mixture is fitted
RESTART_CALLS, RESTART_PARTICLES = 4, 2  # a resumed run with so many times more may find more modes

# The budget for searching and fitting
LEARNING_SHARE = 0.55  # of the calls left after the pilot; the rest is for the estimate
LEARNING_CALLS, LEARNING_PER_INPUT, LEARNING_DIVISOR = 100_000, 300, 20  # caps on that
SPLITTING_RESERVE = 0.5  # of the scale, while nothing is found: splitting may yet need it
PRESSING_MODES, PRESSING_MISSES, PRESSING_DIVISOR = 2, 2, 3  # extra calls while modes turn up
ROUNDS_PER_BATCH = 4  # of the search, so that fitting goes on beside it
MOST_FITTED_VALUES = 2**22  # bounds the numbers that come to the driver for a refit
FITTED_HITS, HITS_PER_INPUT, HITS_PER_MODE = 4000, 8, 150  # a refit needs more with more parameters

# First fits and scaled-sigma sampling
# If the pilot did not reach the event: the reliability indices to try, each with the margin by
# which a coordinate may pass it. A bound of 8 leaves out 1e-15 an input.
BLIND_TRIES = ((5.0, 2.0), (10.0, -2.0), (10.0, 2.0))
REACH_GROWTH = 0.5  # of that bound at every batch, until it is all that the event needs
BEYOND_PILOT, MOST_BLIND = 1.2, 1.5  # the event lies past the pilot's last level; a cap on that
CORRELATION, FEWEST_HITS = 5, 4  # the pilot's points are correlated; fewer hits show no mode
NEAREST_DIVISOR = 4  # the quarter of scaled-sigma hits nearest the origin holds the most mass
REPEAT_DIVISOR = 10  # more starts are drawn only while the search has a tenth of the scale left
SECOND_PASS_SHARE, SECOND_PASS_SIZES = 0.1, (1000, 30_000)  # few draws hit a narrow mode
SECOND_PASS_ROOM, SECOND_PASS_WAIT = 2.5, 2  # in passes: calls to follow it up, and the most delay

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
RESTART_GAIN, RESTART_DIVISOR = (
    1.2,
    10,
)  # draws are discarded only for a clear gain, with calls left
MOST_ALARMS, ALARM_SHARE = 6, 1e-3  # signs of a missing mode are followed up only so far

# Which estimate to report, and when to give up
LEAST_EFFECTIVE = 8  # fewer effective draws say nothing reliable, even about their own error
CLEARLY_SMALLER = 1.7  # so their error must beat the pilot's by this factor
MISSED_MOST = 10  # an estimate this many times the pilot's shows that the pilot missed a mode
MOST_FUTILE = 3_000_000  # with no budget, a run ends if so many draws still have a tiny ESS
NOTABLE_ALLOWANCE = 0.5  # an allowance for missing modes is warned of from this share of the error
HOPELESS_ERRORS, HOPELESS_SHARE = 10, 0.9  # more draws cannot help once that allowance dominates

# Falling back on splitting or Monte Carlo
WORK_PER_LEVEL = 36.0  # splitting's work is about this times its number of levels, squared
USEFUL_ERROR = 0.6  # a fallback with a larger error is not worth giving up a mixture for
TRIAL_WORK, TRIAL_DIVISOR = 5, 10  # fewer draws cannot tell that the work is worse than the rival's
CONTRADICTION = 300.0  # splitting is this many times too high in under one run in so many (Markov)
MISSED_LEVEL, LOST_LEVEL, CONTRADICTION_LEVEL = 0.9, 0.99, 0.999  # disagreement beyond noise
TARGET_SHARE = 0.5  # missing modes matter only above this share of the target variance
ROUNDS, LEAST_ROUND = 4, 5000  # about four rounds, so that the last overshoots by little
FEWEST_PARTICLES, MOST_PARTICLES, MOST_VALUES = 20, 1_000_000, 2**24  # the caps bound memory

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
