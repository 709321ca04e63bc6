"""The solver's tuning constants, by stage, each with its reason.

Nearly all are ratios to a statistic of the data, such as the noise, and not absolute thresholds.
"""

import numpy as np

# ---- Relative poses

POSE_SAMPLE_SIZE = 64  # Matches. More cost time, and the refinement uses all of them anyway.
MAX_POSE_ITERATIONS = 15  # A descent that needs more started in the wrong basin.
MAX_POSE_STEP_RAD = 0.3  # As far as the linearisation holds.
SAME_BASELINE_COSINE = np.cos(np.radians(15.0))  # Nearer baselines belong to one minimum.
# First baselines, as (along the mean bearing, across, across): sideways ones and one forward.
BASELINE_SEEDS = np.array(
    [[0, 1, 0], [0, 0, 1], [1, 0, 0], [0.5, 1, 1], [0.5, 1, -1], [0.5, -1, 1], [0.5, -1, -1]]
)
# Among poses that fit about alike, the smaller turn is the likelier. Beyond a small turn, a pose
# pays this many matches' worth of cost for each factor of e.
SMALL_TURN_RAD, TURN_PENALTY = np.radians(2.0), 8.0

# ---- Choosing between a pair's two poses

SCORE_SPREAD = 0.3  # Systematic errors alone change a pose's score by about this much.
MIN_PRIOR, MIN_BELIEF = 0.02, 0.05  # A pose less likely than these is not tried, or not averaged.
CLOSURE_DEG = 1.0  # How nearly a triangle of right poses closes.
MIN_CLOSURE = 1e-3  # The chance that a triangle has no right choice at all.
MAX_TRIANGLES = 3  # A pair's triangles share their other pairs, so many are worth only this many.
NUM_BELIEF_ROUNDS = 2  # More would count the same triangles again.

# ---- First rotations

START_DEGREE = 4  # Relative poses are the dearest work for a pair, so dense graphs use fewer.
# A scene counts as planar if this share of its pairs has a second pose that fits nearly as well.
MIN_AMBIGUOUS_SHARE, AMBIGUITY_RATIO, MIN_AMBIGUITY_DEG = 0.25, 1.25, 1.0
TIE_PER_MATCH = 0.03  # Two starts fit alike if their residuals are within 3 % of each other.
# The scale of the loss falls through these, so that early steps can undo a wrong tree edge.
L1_SCALES_DEG = (20.0, 10.0, 5.0, 2.0, 1.0, 0.5, 0.5, 0.5)
AVERAGING_CUTOFFS_DEG = (5.0, 5.0, 5.0)

# ---- Given rotations

GIVEN_FIT_RATIO = (
    1.5  # They fit a pair unless its residual is this many times that of our own start.
)
MAX_FAILING_SHARE = 0.1  # Of the pairs. Sound rotations fail under 1 %, and placeholders over 15 %.
REPLACED_DEG = 10.0  # A rotation that ends this far away was not refined, but replaced.

# ---- Gravity

GRAVITY_CUTOFF = 3.0  # A reading's weight falls off at this many standard deviations.
MIN_GRAVITY_NOISE_RAD = np.radians(0.05)  # Few readings can seem to agree better than sensors do.
GRAVITY_GAIN = 2.0  # On its weight, as real matches drift further than their noise suggests.

# ---- Weights

CUTOFF_RATIO = 4.5  # A match's weight falls off at this many soft medians, or 2.75 sigma.
PAIR_CUTOFF_RATIO = 2.0  # A whole pair's does where its median is this many times the noise.
MAX_CONSISTENT_RATIO = 5.0  # Beyond this ratio a pair has under 3 % of the usual weight.
BRIDGE_RATIO = 2.0  # The only pair between two parts may be this much worse. Chance is far worse.
VERIFIED_PX = 2.0  # Half of COLMAP's inlier threshold: a median that a correct pair can have.
INLIER_SIGMAS = 4.0  # Real keypoint noise has heavier tails than Gaussian noise.
PARALLAX_CUTOFF = 2.5  # In standard deviations of a pair's parallax, for the cautious descent.
EPIPOLE_FLOOR = 1e-4  # The Sampson denominator vanishes at the epipole. Half a degree, squared.
MAX_NOISE_SAMPLES = 20_000  # Pairs. They give the median to 1 %.

# ---- Descent

BACKBONE_DEGREE = 6  # The early work needs only a well-connected subset of the pairs.
DENSE_BACKBONE_DEGREE = 15  # Tracks need more, but no more than this.
SEARCH_RATIO = 2.0  # A pair looks for another baseline while its median is this above the noise.
NUM_BASELINE_SAMPLES = 12  # Of two matches. One is clean 97 % of the time at half outliers.
MAX_BASELINE_STEP_RAD = 0.3  # As far as the linearisation holds.
MAX_ROTATION_STEP_RAD = 0.25  # Likewise, by damping in proportion to the pair's cost.
MAX_ROUGH_ITERATIONS = 10
ROUGH_TOLERANCE = 0.6
NUM_PARALLAX_ITERATIONS = 4  # By then the minimum is chosen, and caution only costs precision.
# The last step, in standard deviations of the solution. Further passes over the matches are only
# worth their time while they are cheap.
TOLERANCE_SMALL, TOLERANCE_LARGE, MAX_SMALL_MATCHES = 0.08, 1.0, 2_000_000

# ---- The baselines' lengths

# For the ratio of two lengths: the fewest whose median survives one error.
MIN_SHARED_KEYPOINTS = 3
MIN_LENGTH_DEVIATION = 0.02  # Of a log length. Errors in the rotations leave about this much.
# Of a log ratio of lengths. Beyond it, equal depths are the better guess.
MAX_SCALE_DEVIATION = 0.5
AMPLE_PARALLAX = 0.2  # A baseline over its points' distance. Longer ones tell no more of depth.
# Powers of Cauchy's weight in a robust fit: least squares, then the L1 norm, then Cauchy's loss.
DIFFERENCE_CUTOFF = 2.0

# ---- Groups

GROUP_SIZE = 24  # Larger groups come nearer to bundle adjustment, at a cost that grows with it.
GROUPS_PER_IMAGE = 2  # So that each group's rim lies inside another.
COVERED_PAIR_WORTH = 0.7  # What is left of a pair's pull on new groups once it is inside one.
GROUP_BUDGET = 60_000  # Observations in all groups together. Small scenes can afford all of theirs.
MIN_QUOTA = 100  # Observations for each member, however large the scene.
PAIR_QUOTA = 15  # Points for each two members, or the longest tracks would leave weak links bare.
# Within a group, a pair keeps this much weight for matches that the group lacks, and some always.
LEFTOVER_SHARE, MIN_PAIR_SHARE = 0.3, 0.15
FIRST_ERROR_RATIO = 4.0  # Chained centres reproject about this many times worse than pairs fit.
NUM_CENTRE_ITERATIONS = 2  # They bring chained centres to where the rotations may be freed.
MAX_CENTRE_STEP = 1.0  # In the points' distance: as far as the linearisation holds.
POINT_CUTOFF_RATIO = 3.0  # An observation's weight falls off at this many medians.
VIEW_CUTOFF_RATIO = 2.0  # A member's does where its median is this many times the noise.

# ---- Points within groups

NUM_POINT_STEPS = 2  # From the linear start. With one, wrong observations keep their weight.
BEHIND_RATIO = 5.0  # A point is distrusted where it lies this many deviations behind its views.
# Some tracks are noisier than others throughout. Each one's own variance weighs against the
# common one as if that came from this many observations.
TRACK_PRIOR_VIEWS = 4.0

# ---- Self-calibration

LENS_PRIOR = np.array([0.3, 0.2, 0.2])  # Standard deviations of log focal length, k1 and k2.
MAX_LENS_STEP = 0.2  # As far as the linearisation holds.
MAX_LENS_CHANGE = np.array([np.log(10.0), 1.0, 1.0])  # No real lens is further from its guess.
# What is left of the residuals when wrong lenses are corrected: of all pairs, and of one camera's.
# Freeing correct lenses leaves about 0.95 and 0.8.
BETTER_FIT_OVERALL, BETTER_FIT_ALONE = 0.9, 0.7
# Where noise hides the residuals, the lenses count as wrong if most move by this many standard
# deviations. One that moves by the second number is determined, however vague it seems.
SIGNIFICANT_OVERALL, ALWAYS_SIGNIFICANT = 3.5, 15.0
# Systematic errors move a correct one too: by up to this much for one image, and for many.
FOCAL_BIAS_ONE_IMAGE, FOCAL_BIAS_MANY_IMAGES = 0.015, 0.005
DISTORTION_BIAS_RATIO = 2.0  # And they move k1 this many times as far.
# On drives, a measured focal length drifts by up to 4 % when it is freed, and by many deviations.
SLACK_CALIBRATED, SIGNIFICANT_CALIBRATED = 0.045, 50.0
BETTER_FIT_CALIBRATED = 0.95  # But such a drift leaves nearly all of the residuals.
MAX_FOCAL_DEVIATION = 0.1  # Of log focal length, per image. Above it, it is not determined.
RESTART_CHANGE = 0.1  # Beyond this, the first rotations came from lenses too wrong to trust.

# ---- Cameras at one place

# Rough and guessed focal lengths can lend a panorama this much apparent parallax.
ROUGH_PARALLAX_RAD, GUESSED_PARALLAX_RAD = np.radians([3.0, 15.0])
MIN_AGREEMENT = 0.8  # The share of a group's pairs that must agree. The rest may be wrong.

# ---- The paper's cost

# The paper takes wrong pairs to be gone. Those this far from the first rotations, and this many
# times the noise, are kept from its cost, much as COLMAP's averaging filters them.
WRONG_PAIR_DEG, WRONG_PAIR_RATIO = 1.0, 10.0

# ---- Uncertainty and assessment

# With three axes each, these draws give a frame's deviation to about 6 % and 15 %.
NUM_DRAWS_SMALL, NUM_DRAWS_LARGE, MAX_SMALL_PAIRS = 32, 8, 5000
NUM_SAMPLED_IMAGES = 16  # Enough to tell how often a typical keypoint is matched.
SIGMA_PER_GROUP_MEDIAN = 0.8  # One coordinate's noise, over the median length of the errors.
DISAGREEMENT_GAIN = 2.0  # Pairs pull the solution towards them, which hides half their variance.
SENSITIVITY_SHARE = 0.5  # Of the way to another plausible solution. The truth may lie between.
CONTRADICTION_RATIO = 0.5  # Of the typical inlier share. Sound images stay well above it.
# An image is weakly constrained if its uncertainty is this many times the typical one and worth
# mentioning, or if it is large by any standard.
WEAK_RATIO, MIN_WEAK_DEG, ALWAYS_WEAK_DEG = 4.0, 0.05, 2.0
MIN_WEAK_LINK_DEG = 0.1  # Likewise for a link, which has the errors of two images.
# The whole result is doubtful above this median uncertainty, or below this share of inliers.
DOUBTFUL_DEG, MIN_INLIER_SHARE = 0.5, 0.6

# ---- Centres and points

# Of a baseline, in radians. Errors in the rotations leave this much.
MIN_DIRECTION_DEVIATION = 0.01
MIN_TIE_POINTS = 3  # An image that sees this many points of others is fixed to them.
MIN_BRACE_RAD = np.radians(5.0)  # Baselines that meet at less do not fix where a part stands.
TRACK_BUDGET = 100_000  # Observations. More no longer move the centres.
MIN_TRACKS = 200  # For each image and across each cut, however large the scene.
FIRST_MEDIAN_RAD = np.radians(0.35)  # The loss's scale, until the errors themselves are known.
MIN_CUTOFF_PX = 1.0  # Two-view points fit too well for their errors to tell the noise.
# In cutoffs. In choosing a point, an observation this far off counts half lost.
OUTLIER_RATIO = 2.0
# Pairs of rays. With a third of a track wrong, one is clean 97 % of the time.
NUM_POINT_SAMPLES = 6
MAX_POINT_STEPS = 5  # From two rays, three are the rule.
FAR_PARALLAX_RAD = 1e-3  # Rays that diverge give a point as far away as if they met at this angle.
# Of its image's typical distance. A nearer point gets no more leverage than that.
NEAR_RATIO = 0.1
MAX_CENTRE_ITERATIONS, CENTRE_TOLERANCE = (
    25,
    0.3,
)  # The latter is the share by which the cost falls.
FIRST_DAMPING = 1e-9  # Along the rays. More would stiffen the scale along a video.
MAX_ERROR_PX, MIN_PARALLAX_RAD = 4.0, np.radians(1.0)  # As in COLMAP's global mapper.
SPREAD = 4.0  # Of the centres of a model without a scale: about what COLMAP's mappers give it.
CAUCHY_MEDIANS = 3.0
NUM_REWEIGHTINGS = 6  # Of reweighting, against frames with a misplaced image.
# Offsets within rigs fix the scale if leaving them out would move the observations by this much.
MIN_OFFSET_PX = 1.0

# ---- The world frame

NUM_GAUGE_STEPS = 15  # Towards the median turn. By then outliers have lost their pull.
MAX_FACING_POINTS = 500  # Of each image. More no longer sharpen the one rotation that is fitted.
MAX_BASELINE_MISS_DEG = 30.0  # If the typical baseline misses by more, the centres are wrong.
MIN_TURN_SIGMAS = 3.0  # A smaller turn towards the centres may be their own error.
# A path's bends settle the roll about it if centres and baselines agree this well on them.
MIN_BEND_CORRELATION = 0.7
MAX_MISS_DEG = 10.0  # If the typical ray misses its point by more, the points are placeholders.
