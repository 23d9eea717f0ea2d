"""Tuning constants of the multilevel cross-entropy search.

ESS is effective sample size.
"""

# The size of a round
USUAL_PILOT, PILOT_PER_INPUT = 2000, 100  # about 100 draws an input keep every region
LARGE_PILOT, LARGE_PER_INPUT, MOST_PILOT = 3000, 25, 20_000  # slower growth bounds the cost
EXPECTATION_DIVISOR = 2  # half for an expectation, where every draw informs the fit
LEAST_PILOT, BUDGET_DIVISOR = 100, 24  # a small budget must still pay for many rounds
FEW_INPUTS, STARVED = 10, 0.7  # among more inputs, smaller rounds can lose a region without a sign
MOST_POINTS, MOST_VALUES = 5000, 2**22  # bound the elite sample that comes to the driver

# The end of the search
MOST_ROUNDS, MOST_STALLS, MOST_REFITS = 80, 4, 6  # a search that gets nowhere must end
SEARCH_SHARE, ROUNDS_LEFT = 0.5, 2  # of max_calls, and in rounds: the rest is for the estimate
LOG_SMALLEST = -680.0  # a level's probability is about to underflow
FEW_HITS, FEW_HITS_SHARE = 20, 0.5  # a slow search settles for these hits, or half an elite sample
GOOD_SHARE, ESS_PER_PARAMETER = 0.1, 5  # refitting goes on until ESS / n, and ESS, reach these
ESS_DIVISOR, LEAST_GAIN = 3, 1.25  # ask for at most n / 3; a third as much once refits stop paying
GOAL_SHARE = 0.5  # nor for more than this share of the ESS that the whole estimate needs
COMMON, NEARLY_MET = 0.5, 1.7  # plain draws do for such a probability, or error over rel_error

# Mixtures
SHALLOW = 1.2  # up to this reliability index, the inputs' own law already covers every region
WIDE_SHARE, SHALLOW_WIDE_SHARE = 0.1, 0.02  # for the law that looks for lost regions
ENVELOPE_SHARES = (0.1, 0.3, 0.5, 0.8)  # a coarse grid is enough to choose the envelope's share
SEARCH_POWER, FINAL_POWER = 0.1, 0.3  # shares go as mass to a low power, so minor regions keep up
OPEN_OFFSET, OPEN_VARIANCE = 0.5, 0.35  # an axis that looks like a half-space's keeps variance 1
REWEIGHTINGS = 6  # fixed-point steps towards the least second moment, each a full fit
WIDENING, WIDE_LIMIT, WIDE_LIMIT_SDS = 0.75, 4, 2.5  # each stall tries a wider law, still clipped
COARSE_MASS = 0.1  # a discrete input with a likelier value than this is twisted, not shifted
NEEDED_SHIFT, SHIFT_ERRORS = 1.0, 4  # an input needs a twist if its normal score moves beyond doubt

# A user's family
WIDE_DRAWS, WIDE_DIVISOR = 2000, 10  # the check for missed regions leaves most calls unspent
UNVISITED_WEIGHT, UNVISITED_SHARE = 1e3, 0.005  # weight / p that is hardly drawn; mass to warn of
NUDGE = 0.01  # a small move gives a second member, by which a checkpoint tells families apart
INVALID_LOSS, MOST_ITERATIONS = 10.0, 60  # a finite penalty lets a line search back away
