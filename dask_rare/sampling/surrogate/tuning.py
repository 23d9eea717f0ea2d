"""Tuning constants of `Surrogate`. None bears on what is estimated, only on how well."""

# The plan of a stage, which is a budget of calls
FIRST_STAGE, STAGE_GROWTH = 400, 2.5  # where the goal is an error, or the budget is large
ONE_STAGE = 1500  # a budget up to this is a single stage
DESIGN_SHARE, MOST_DESIGN_SHARE = 0.2, 0.35  # of a stage, for the first design
DESIGN_PER_INPUT, MOST_DESIGN = 2, 80  # enough for a slope; more is better spent near the event
LEARNING_SHARE, MOST_LEARNT = 0.7, 600  # the rest corrects; a fit costs the cube of its points
ROUNDS, LEAST_ROUND = 7, 8  # of learning in a stage: few, so that each is wide
SURE, LEAST_ROUNDS = 0.002, 3  # two fits with so little doubt end the learning, after these
LEAST_CALLS = 12  # with fewer there is nothing to learn from and nothing to correct with
EXPLORING_SHARE = 0.25  # of a round, for modes that the surrogate does not suspect

STAGE_PER_INPUT = 6  # a first stage must pay for a slope in every input, and more
MOST_KNOWN = 300  # of the calls made before, so that there is room for chosen ones
REACH_GROWTH = 1.5  # deviations by which a round may send a solver further than the last

# Noticing a misfit
AUDIT_SHARE, MOST_AUDIT = 0.08, 2000  # of a stage, for wide draws that test the surrogate
SURPRISE, MISSED_SURPRISE = 5.0, 25.0  # deviations by which a hit, or a miss, passes its prediction
FEW_INPUTS = 3  # up to here it can learn a new mode from a few hits, kinks and all
SEARCHES, PATIENCE, MOST_STARTS = 1, 2, 12  # at a time; in vain at most; hits that are handed over
BEYOND, MISSED_SHARE = (1.0, 1.05, 1.15), 0.003  # a mode is foreseen if it holds these multiples
LEAST_TRIAL, MOST_DOUBT, LEAST_FALL = 130, 0.2, 3.0  # after so many calls, doubt is low or falling
MOST_INPUTS = 100  # beyond, a few hundred calls hardly show a slope
RIVAL_WORK = 10  # about that of importance sampling with no surrogate

# The first design
WIDEST, FIRST_LIMIT = 3.3, 5.5  # its scale for two inputs, and its bound: 2e-8 an input

# The fit
MOST_POINTS, MOST_TUNED = 700, 300  # in the posterior; in the likelihood, which is used many times
FIRST_STEPS, STEPS = 80, 40  # of L-BFGS; later fits start from the last
LENGTH = 6.0  # the prior's median length, times the root of the inputs: scores are mostly smooth
TREND, NOISE, ROUGH_NOISE = -3.0, -12.0, -8.0  # the priors' median log-variances
STRONG_TREND, RESTART_DOUBT = 8.0, 0.1  # a second start, for as long as the doubt is above this
AXES = 3  # free directions, which serve a score that varies fast along a few oblique ones
SOFT_CLIP = 30.0  # deviations beyond which a physical input counts by its logarithm

# Finding the event on the surrogate
OPTIMISM = 2.0  # deviations, as in the learning function U of Echard, Gayton and Lemaire (2011)
PARTICLES, KEEP, MOST_LEVELS = 600, 0.2, 70  # of subset simulation, down to 1e-49
QUANTILE_PARTICLES = 1500  # the bands of the correction are centred on this guess
REFITS, REFIT_DRAWS = 2, 2500  # of the mixture to its own draws
MOST_RAYS, RAY_POINTS = 40, 16  # towards known hits, so that a mode once seen is never lost
EVENNESS = 0.3  # minor modes get more than their share of the draws

# Choosing calls
POOL, CANDIDATES = 5000, 400  # draws to choose among, and those whose covariance is worked out
LINK_DF = 4  # a Gaussian process's errors have heavier tails than it says

# The correction
LEAST_POOL, POOL_PER_CALL = 20_000, 4  # so that the narrowest band holds enough draws
NARROWEST, WIDEST_BAND = 0.004, 8.0  # bands around the limit state, as shares of the probability
LEAST_REACH = 0.5  # deviations: the band that is allowed for, if no call beyond it disagrees
DEFENSIVE_SHARE = 0.12  # of the calls, drawn from the mixture itself: it bounds the weights
MEAN_DRAWS_PER_CALL, MEAN_DRAWS = 600, 250_000  # for the surrogate's own probability: about 0.3%
MOST_MEAN_DRAWS = 20_000_000  # where a smaller error than that is asked for
KNOTS, KNOT_SPAN = 61, 2.5  # of a quantile's curve, and its reach each way in log-probability
