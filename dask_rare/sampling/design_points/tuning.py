"""Tuning constants of the search for design points. Lengths are in standard deviations."""

# Gradients
STEPS = (1e-5, 2e-3, 5e-2)  # for exact output, about seven printed digits, and about four
ODD_RATIO, STRAIGHT = 2.618, 0.03  # rounded output seldom rises in just this ratio by chance
NEW_DIRECTION = 0.01  # a smaller part of a unit gradient is not worth an axis
CLOUD_PER_INPUT, LEAST_CLOUD = 3, 40  # draws for a regression, where differences do not serve
JITTER, UNTIE = 0.05, 0.003  # off the kink of a maximum or a norm: at the origin, and at a corner

# The iteration
MOST_CLIMBS, MOST_STEPS, MOST_ROUGH_STEPS = 14, 14, 3  # a corner takes a step for each face
CLIMB_STRIDES = (0.3, 0.65, 1.01, 1.25, 2.0)  # of a Newton step, which a curved score misjudges
RAY_STRIDES = (0.7, 0.93, 1.0, 1.1, 1.35)  # along the ray through an HL-RF step
RETREATS = (0.04, 0.15, 0.5)  # from that step back towards the last point in the event
BRACKET, MOST_BRACKETINGS = 0.06, 4  # the limit state is located to this length, in so many waves
CONVERGED = 0.06  # in the reliability index: a third in the probability, which is only a first fit
SAME_FACE, SAME_ROUGH_FACE = 0.9, 0.5  # cosines above which two normals belong to one face
INSET = 0.02  # a step aims this far inside the event, so that rounding does not make it miss

# The shape of a mode
NEARBY, NEARBY_POINTS, MOST_AXES = 0.3, 8, 7  # gradients this far apart show a mode's directions
WIDTHS = (0.3, 0.7, 1.4)  # at which a mode is probed across
SELDOM, SHRINKS = 0.1, (1.5, 0.9, 0.5, 0.3, 0.15, 0.07)  # with fewer hits, these sizes are tried
DEVIATIONS = (0.2, 0.4, 0.7, 1.0)  # of a component, as none, one, two or all of those widths hit
SHIFTS = (0.8, 1.6)  # of the design point: a curved mode's mass lies between them along its ray
ONE_FACE = 0.6  # a cosine: faces nearer than this make a curved surface rather than a corner
SPREAD_MARGIN = 1.3  # an exponential tail is heavier than a normal one of the same deviation

# Exploration, for a reliability index of 1. A half-space is hit most by the widest scale, a small
# ball by the middle ones, and the outside of a sphere among many inputs by the narrowest.
SCALES = (0.2, 0.35, 0.5, 0.55, 0.6, 0.7, 0.85, 1.0)
FIRST_REACH, REACH_GROWTH = 5.5, 2.0  # a solver is sent further only once the near shows nothing
MARGIN = 2.0  # the most by which a coordinate passes the index: beyond lies 1e-5 of the event
FIRST_DRAWS, DRAW_GROWTH = 64, 3.0  # rounds stay small while they keep finding modes
NEARLY = 0.8  # of the draws wanted: the rest is not worth a round and its searches
HELD_SHARE, TAIL_SHARE = 0.4, 0.1  # of a round: held still in known directions; single far inputs
HELD_SCALES = SCALES[2:-1]  # narrower ones would seldom change the score
HELD_REACH, LEAST_ANCHOR = 0.9, 0.1  # of the limit, to leave room; a shorter anchor is the origin
CLUES, ASIDE = 2, 0.3  # a round's best misses are searched from; a cosine away from known modes
PATIENCE, MANY = 2, 4  # searches in a row that may find nothing new; twice that among many modes
IN_VAIN = 6  # after so many since the last new mode, a round gets one search only
SIGNIFICANT, MAJOR = 1e-3, 0.03  # the share that makes a mode new, for each known one; and a cap
COVERED = 10  # nor is it new if its weights are within so many times the mean already
MOST_VALUES, MOST_KEPT = 2**22, 2**17  # in a wave, which comes to the driver; and in a checkpoint
WIDTH, SCALAR_WIDTH = 4, 2  # searches at a time where calls are ample; the least for a solver
SEARCH_CALLS, SEARCH_PER_INPUT = 100, 4  # about what one search costs
IMAGES_FROM, IMAGE_TRIALS = 3, 8  # modes that suggest a symmetry; images tried before all of them
IMAGE_STRIDES = (0.8, 0.88, 0.94, 0.98, 1.001, 1.04, 1.1, 1.2)  # one further holds next to nothing
SAME_IMAGE = 0.98  # a cosine: the gaps between images are then within a deviation
SOUGHT_SHARE = 0.1  # of the value: the mode for which the power of the search is stated
