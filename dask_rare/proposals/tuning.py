"""Tuning constants of the proposals. They change an estimate's variance, not its expectation.

ESS is effective sample size, sd is standard deviation, and EM is expectation-maximisation.
"""

# Defensive copies of a component
COPY_SHARES = (0.7, 0.17, 0.13)  # fitted, wider, widest; the last bounds the weights of any fit
OFF_AXIS_WIDENING = 0.5  # over the root of the dimension, or no draw would lie near the fit
WIDER_FACTOR, WIDER_BLUNTING = 1.1, 4  # the wider copy's least gain in sd, and loss of sharpness
WIDEST_FLOOR, WIDEST_DAMPING = 0.9, 0.2  # the widest is about as wide as the inputs, little more

# Defensive components of a mixture
DEFENSIVE_SHARE = 0.03  # costs that share of the draws, and bounds the weights by its inverse
FILLING_SHARE = 0.15  # for the gaps between many components, where real mass may lie
MOST_SCALED_AXES = 12  # a law scaled up in more directions than this seldom meets the event
FADING, FAINTEST, STRONGEST = 0.9, 0.45, 1.5  # a direction is kept 7 rounds if seen once, up to 11
LEAST_DEVIATIONS = 1.5  # scaling until the event is fewer sd away than this wastes draws

# Shrinkage
FEWEST_POINTS = 8  # fewer points are not enough to fit a variance
CLIPPED_SHARE, CLIPPED_ROOTS = 0.25, 2  # clipping aims at an ESS of 2 sqrt(n), at most n / 4
NOISE_SDS, OUTLIER_SQUARE = 2, 16  # pure noise: chi-square within 2 sd, each coordinate within 4
MANY_COORDINATES = 24  # from here the coordinates are enough to estimate their own prior
ATOMS_PER_SD, MOST_ATOMS, PRIOR_STEPS = 2, 200, 40  # that prior's grid and EM steps bound its cost

# Fitting a Gaussian
MOST_AXES = 24  # each axis adds about as many parameters as there are inputs
FULL_SPECTRUM = 128  # above this many inputs a full eigendecomposition costs more than the run
LEADING_AXES, SPLIT_AXES, POWER_STEPS = 8, 3, 3  # subspace iteration: rough axes are enough
NARROWEST = 1e-12  # the least sd along an axis, so that the density stays finite
NARROWEST_SCALE, SHARPEST = 1e-5, 1e9  # off the axes, squared length is a difference: less precise
NARROW, NARROW_MARGIN, MOST_BIAS = 0.5, 1.15, 0.5  # an axis chosen as narrow is wider on new points
SD_MARGIN = 2  # a fitted sd is widened by this over the ESS, for its sampling error
LOWER_MARGIN, UPPER_MARGIN = 0.85, 1.1  # sample eigenvalues overshoot the Marchenko-Pastur edges
MEDIAN_RATIO, NARROW_RATIO = 0.7, 0.8  # past these sqrt(dim / ESS), small eigenvalues are noise
HEAVY_POINT = 1.5  # one heavy point alone makes a direction look wide
SHELL_MARGIN, SHELL_NOISE = 1.4, 20  # a shell's variance is widened by 1.4 + 20 / ESS, to be safe
LEAST_SHARPNESS = 1.3  # a blunter shell is close enough to a normal law

# Many half-spaces
# Their distances are known only roughly; the defensive copy's share.
RAY_SD, ROUND_SHARE = 0.45, 0.3

# Histograms
BIN_WIDTH, HALF_BINS = 0.25, 56  # the bins cover 14 sd on each side
TABLE_PARAMETERS = 10.0  # what a smoothed histogram counts as in Akaike's criterion
LOOSE_SHARE = 0.2  # of the draws, for the defensive copy
FREED, MOST_FREED, LEAST_TRADE = 0.7, 0.6, 3.0  # the copy alters few coordinates, to stay near
LEAST_VARIANCE, SAME_WITHIN, GROUP_WIDTH = 0.25, 3.5, 4  # inputs within noise share a histogram
KERNEL = (0.05, 0.9, 0.05)  # light smoothing over neighbouring bins
LEAST_SHRINKAGE, FLOOR_SHARE, FLOOR_SD = 0.2, 0.03, 3  # any one coordinate can still go anywhere

# Clustering
MOST_REGIONS = 24  # bounds the components, each of which needs points of its own
FEW_DIRECTIONS, MOST_DIRECTIONS = 16, 24  # with few inputs even a one-point region stands out
WIDE_MARGIN = 1.05  # a direction separates regions only if clearly wider than noise
APART = 3.0  # centres nearer than this many sd are served as well by one law
EM_STEPS, TWO_MEANS_STEPS = 12, 4  # rough labels and shares are enough
LEAST_WEIGHT = 1e-6  # a cluster or component lighter than this has no say in a fit
SAME_DIRECTION = 0.6  # a cluster this far along a heavier one's centre shares its draws
LEAST_MASS, LEAST_SHARE = 1e-4, 1e-3  # floors, so that a minor region keeps getting points
SPLIT_SD = 1.15  # no convex event has a conditional sd above 1, so a wider fit may hold several
SPLIT_ESS, SPLIT_GAIN = 3, 0.08  # each half must be worth fitting, and beat Akaike's penalty

# Refining a mixture
MOST_MODES = 256  # every weight costs one density for each mode
FEW_INPUTS = 10  # up to this many inputs, a handful of points shows where a mode is
NEGLIGIBLE, GRACE = 1e-4, 3  # a mode is dropped only after this share in so many batches in a row
PRIOR_POINTS = 2  # for each mode: the weight of its old share beside a batch's effective points
EVEN_POWER = 0.2  # a low power of the masses spreads draws almost evenly over the modes
FIRST_SPLITS, LATER_SPLITS = 3, 2  # levels of bisection: up to 8 components at first, then 4 a mode
GAUSSIAN_SHARE, OTHER_SHARE = 0.6, 0.2  # at first a shell and histograms get draws too, as rivals
FIRST_SCALE = 0.7  # among many inputs, correlated points understate the sd off the axes
UNEVEN, RIVAL_SHARE = 0.25, 0.15  # global fits compete below this ESS / n, and stay above the share
SAME_SDS, SAME_WIDTH = 2, 1.5  # components this near, and this alike in width, are one mode
KEPT_ESS, USEFUL_WEIGHT = 0.5, 1e-4  # no refit on far less data; no time spent on weightless points
