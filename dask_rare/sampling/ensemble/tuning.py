"""The tuning constants of the weighted ensemble."""

# Stretched draws
TAIL = 0.01  # at each end of a law; likelier values come up often enough by themselves
STRETCH, STRETCH_DELAY = 0.5, 2  # at step t, 0.5 / (t + 2) of the rows: the noise grows as log t
JUMPS, MOST_JUMPS = 5, 0.1  # where a rare draw brings hits: stretched steps a path, their share
JUMP_TAIL = 1e-4  # a draw is rare from here: an ordinary path of hundreds of steps seldom has one
DEEPEST = 1e-4  # of the event's probability, a draw and a step: rarer values cannot add 1% in all
LEARNT_CALLS = 6  # of rng in a step, for which the depths that lead to the event are learnt
LEARNT_SHARE = 0.5  # of the stretched rows follow those depths; the rest cover all alike
LEAST_ROWS = 16  # a smaller batch is left alone, since its length could pass for another axis
CHECKED_ROWS = 64  # particles in a check of the draws' rows, or in a probe
FIRST_PROBE, PROBE_TAILS = 4, 14  # any run meets 1e-4; at 1e-14 SciPy's quantiles of counts end
PROBE_SHARE, PROBE_SEEN = 0.02, 5  # warn of draws that add this share and came up fewer times
MOST_OUTCOMES = 24  # of one uniform draw: with more, it is not searched for slivers
SLIVER_MARGIN = 30  # a sliver within so many of its widths from an end is found by the tail there
MOST_SLIVERS = 6  # more show that they move with the state
AUDIT_EVERY, AUDIT_SHARE = 4, 0.2  # a pilot checks at every 4th time, for a fifth of its calls

# Features and allocation
MOST_COORDINATES = 24  # each costs a sort at every selection, and thins the defensive share
MOST_FORECAST = 64  # columns in a linear forecast: a few hundred ancestors cannot fit more
DEFENSIVE = 1 / 3  # of the particles, spread evenly over every feature's depths
DEPTH_BINS = 32  # over the first pilot's depths, but none narrower than 1
SMOOTHING = 1.5  # bins: about the spread in depth of the paths on one route
SHARED_TIMES = 0.25  # of a table is its mean over time, if the event may come at any step
FORECASTS = 3  # linear pieces of a final score, each of which may be a route
REFITS, NEW_PIECE, PIECE_GAIN = 8, 0.1, 0.5  # a piece starts on a tenth, and must halve the misfit
RIDGE = 1e-3  # added to the correlations, so that a forecast ignores columns that repeat others

# Selection
WINDOW = 2.0  # a particle within this factor of its due weight is left alone: resampling adds noise
MOST_COPIES = 64  # of one particle at one selection, since copies are alike for some steps
CHURN = 0.25  # the share of particles outside the window at which selections are frequent enough
TIME_RATIO = 1.25  # between the times of the tables, early on and if there is no horizon
LEAST_LIFE = 10  # steps that the budget must allow for, where the remaining time is unknown

# Rounds
PILOT, PILOT_PER_FEATURE = 2000, 400  # particles: ten or more for each unit of each feature's depth
PILOT_SHARE, LEAST_PILOT = 0.1, 100  # of the budget; a smaller pilot would learn nothing
PILOT_CALLS = 30_000_000  # the most, so that a process that never stops is soon found out
FLOORS = (1e-12, 1e-30, 1e-90, 1e-270)  # how far each pilot looks, until one sees the event
COMMON = 0.02  # from here plain Monte Carlo or a level or two will do, and miss nothing
REPLICATES, LEAST_REPLICATE = 8, 2048  # in a round, if they can be so large: their spread checks
SMALLEST_REPLICATE = 256  # whatever chunks says: a smaller one cannot cover the depths
TEACHING = 16  # replicates of a round whose lessons travel to the driver: more would add little
SHOWN_LEVELS = 8  # thresholds in result.levels: enough to draw the tail
FINGERPRINT_ROWS = 512  # enough copies of a state to notice noise that they share
