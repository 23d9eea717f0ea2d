"""The tuning constants of `LastParticle`."""

# The size of a round
DEFAULT_N = 1000  # with no goal: a relative error of about 14% at 1e-9
LEAST_N, MOST_N = 200, 2**18  # several sub-populations to compare; all scores go to the driver
MARGIN = 1.15  # on the particles that an error needs, and on a round's cost: both are estimates
SPARE_DEPTH = 2.0  # added to -log p when a budget is planned, since a round cut short is lost
UNSEEN_DEPTH = 5  # added to -log p if the pilot fell short of the event, which then lies deeper
OVERSHOOT, OVERSHOOT_DEPTH = 2, 20  # a search for a quantile ends, at the latest, at p² exp(-20)
USUAL_LEVEL = 0.95  # the levels must pass the far end of the quantile's usual interval

# The pilot run of subset simulation, which need only give -log p roughly
PILOT_N, PILOT_KEEP = (40, 20_000), 0.15  # its least and most particles, and the share of seeds
CALLS_PER_PILOT_PARTICLE, USUAL_CALLS = 300, 3e5  # a small part of the budget, or of a usual run
TRUSTED_PILOT = 400  # a smaller pilot may miss the event by bad luck, so it ends no run

# MCMC moves for each new particle
FIRST_MOVES, MOVES = 15.0, (8.0, 60.0)  # the start and range of the adaptation, to bound the cost
FEWEST_MOVES = 6  # a budget too small for LEAST_N particles is better spent on this few moves each
HALF_MEMORY = 0.16  # the rank correlation aimed at half way, so that its square at the end is small
MEASURABLE = 0.07, 0.35  # a measured correlation is clipped to these, since its logarithm is noisy
PRIOR_RANKS = 25  # the old number of moves weighs as much as this sum of squared ranks: less noise

# Stretches and sub-populations
KEEP = 0.4  # the share of particles above the next ceiling, which the others are copied from
LEAST_SHARE = 0.1  # keeps a stretch's expected cost finite when no particle is above its ceiling
LARGE_TIE = 0.25  # a larger share on one score gets its own level; a smaller one above, a plateau
LEAST_GROUP, MOST_GROUPS = 50, 16  # groups are few and large, since a small one loses failure modes
KNOT_GAP = 0.03  # in log-odds: fine, because a quantile is read off the knots

# Plateaus
MOST_DONORS = 2048  # points above a plateau that pass through the driver
PLATEAU_VISITS, PLATEAU_MOVES = 0.15, 6.0  # moves grow as 0.15 / share, up to sixfold, to see exits
PLATEAU_BUDGETS = 3  # a plateau gets at most a third of the calls left, since levels follow it

# Checks of mixing
WIDEN, WARN = 0.02, 0.002  # p-values of the groups' spread: small, to make false alarms rare
POOR_MEMORY, MOST_MEMORY = 0.3, 0.95  # warn where the variance nearly doubles; keep it finite
EXTRA_DF = 3  # a spread that was picked for being large errs on the wide side already
