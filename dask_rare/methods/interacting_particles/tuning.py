"""The tuning constants of `InteractingParticles`."""

# Selection
ESS_SHARE = 0.7  # resample only if the effective sample size is below this share: it adds noise
MOST_GATHERED = 4096  # particles that the driver ranks, whatever the population's size
KNOTS, KNOT_RANGE = 64, 3.0  # the map to normal scores, at even normal quantiles to cover the tails

# Pilot rounds, which tune the potential
PILOT_DIVISOR, PILOT_N = 8, (1000, 4000)  # a small part of n, but with some tens in the elite
PILOTS_AFFORDED, LEAST_PILOT = 25, 50  # a pilot takes at most 1/25 of the calls: several are run
ELITE, LEAST_ELITE = 0.05, 10  # the share and least count of best paths: few, to advance quickly
LEAST_STRENGTH = 0.25  # a weaker one is set to 0, since early ones are noisy
MOST_ROUNDS = 16  # so that tuning ends even for an impossible event

# The estimated importance function
MOST_COLUMNS, ROWS_PER_COLUMN = 16, 20  # a pilot must have many rows a coefficient, not to overfit
LEAST_GAIN = 0.15  # in R² over the score alone: a smaller gain is not worth starting again for
