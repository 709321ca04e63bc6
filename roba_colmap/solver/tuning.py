"""The solver's tuning constants, in the order of its steps, each with its reason.

Most are ratios to a statistic of the data, such as the noise. `scripts/sweep_constants.py` shows
what halving or doubling each one does. Constants that concern one file stand in that file.
"""

import numpy as np

# ---- Static and pairwise keypoints

# A match is still if its two keypoints lie this near to each other in the frame.
STILL_PX = 2.0
# A keypoint is static if it stays put in this many pairs for each one in which it moves.
STATIC_RATIO = 3
# A camera stood still if this share of the keypoints that move in other pairs stays put.
MIN_STILL_SHARE = 0.2
# Fewer static keypoints in an image than this cannot make a pair.
MIN_STATIC_KEYPOINTS = 8
# This share of still matches may have decided a pair's verification.
MIN_MISLEADING_SHARE = 0.2
# Keypoints are pairwise if under this share of them is in two pairs. Detectors give over 0.1.
MAX_PAIRWISE_SHARE = 0.01
# Pairwise keypoints this near to each other show one point.
SAME_SPOT_PX = 1.0

# ---- Copies

# Two images are copies if this share of their matches lies within this distance in the frame.
MIN_COPY_SHARE = 0.75
MAX_COPY_GAP_PX = 1.0

# ---- Relative poses

# A relative pose is fitted to this many matches. The refinement later uses all of them.
POSE_SAMPLE_SIZE = 64
# A fit that needs more iterations has started near a wrong minimum.
MAX_POSE_ITERATIONS = 15
# The linearisation holds for rotations and for turns of a baseline up to this angle.
MAX_STEP_RAD = 0.3
# Two baselines that are nearer to each other than this belong to one minimum.
SAME_BASELINE_COSINE = np.cos(np.radians(15.0))
# The fits start from these baselines, given as (along the mean bearing, across, across).
BASELINE_SEEDS = np.array(
    [[0, 1, 0], [0, 0, 1], [1, 0, 0], [0.5, 1, 1], [0.5, 1, -1], [0.5, -1, 1], [0.5, -1, -1]]
)
# Of two poses that fit alike, the one that turns less is likelier. Beyond a small turn, a pose
# pays the cost of `TURN_PENALTY` matches for each factor of e in its angle.
SMALL_TURN_RAD = np.radians(2.0)
TURN_PENALTY = 8.0

# ---- Choosing between a pair's two poses

# Systematic errors alone change a pose's score by about this much.
SCORE_SPREAD = 0.3
# A pose that is less likely than this is neither tested in triangles nor averaged.
MIN_BELIEF = 0.05
# A triangle of right poses closes to about this angle.
CLOSURE_DEG = 1.0
# This is the chance that no choice of a triangle's poses is right.
MIN_CLOSURE = 1e-3
# A pair's triangles share their other pairs, so any number of them counts as at most this many.
MAX_TRIANGLES = 3
# More rounds of belief propagation would count the same triangles again.
NUM_BELIEF_ROUNDS = 2

# ---- First rotations

# Relative poses are the costliest work for a pair, so they use a backbone of this degree.
START_DEGREE = 4
# A pair is ambiguous if a second pose, at least this far away, has at most this ratio of residual.
MIN_AMBIGUITY_DEG = 1.0
AMBIGUITY_RATIO = 1.25
# A scene counts as planar if this share of its pairs is ambiguous.
MIN_AMBIGUOUS_SHARE = 0.25
# Two starts fit alike if their residuals differ by less than this share.
TIE_PER_MATCH = 0.03
# The scale of the L1 loss falls through these, so that early steps can undo a wrong tree edge.
L1_SCALES_DEG = (20.0, 10.0, 5.0, 2.0, 1.0, 0.5, 0.5, 0.5)
# The last steps use the Geman-McClure loss at these scales, which ignores wrong pairs.
AVERAGING_CUTOFFS_DEG = (5.0, 5.0, 5.0)

# ---- Given rotations

# They fit a pair unless its residual is this many times that of a start from the matches.
GIVEN_FIT_RATIO = 1.5
# Good rotations fail under 1 % of the pairs, and placeholders over 15 %.
MAX_FAILING_SHARE = 0.1
# A model is good if more than this share of the pairs fits its poses.
MIN_GOOD_MODEL_SHARE = 0.7
# Its rotations then are priors of this standard deviation, whose loss has the second scale.
GIVEN_SIGMA_RAD = np.radians(0.3)
GIVEN_CUTOFF_RAD = np.radians(3.0)
# A rotation that ends this far from the given one counts as replaced.
REPLACED_DEG = 10.0

# ---- Gravity

# The loss scale of a reading is this many standard deviations.
GRAVITY_CUTOFF = 3.0
# A few readings can agree by chance better than any sensor does, so the noise is at least this.
MIN_GRAVITY_NOISE_RAD = np.radians(0.05)
# Real matches drift further than their noise suggests, so the readings weigh this much more.
GRAVITY_GAIN = 2.0

# ---- Weights of matches and pairs

# The loss scale of a match is this many soft medians, which is 2.75 standard deviations.
CUTOFF_RATIO = 4.5
# A whole pair loses weight once its median residual is this many times the noise.
PAIR_CUTOFF_RATIO = 2.0
# But not below this residual. The strain in a closed loop causes such residuals in its weakest
# pairs, and the loop would tear there if they lost their weight.
MIN_CUTOFF_PX = 0.5
# That holds for the main pairs only, which have this share of the matches of their image's largest
# pair. A residual in a thinner pair is more likely due to false matches.
MIN_MAIN_SHARE = 0.2
# A pair is inconsistent beyond this many times the noise. It then has under 3 % of its weight.
MAX_CONSISTENT_RATIO = 5.0
# The only pair between two parts may be this many times worse. A chance fit is far worse still.
BRIDGE_RATIO = 2.0
# A correct pair can have this median residual, which is half of COLMAP's inlier threshold.
VERIFIED_PX = 2.0
# An inlier lies within this many standard deviations, as real keypoint noise has heavy tails.
INLIER_SIGMAS = 4.0
# The first iterations lower the weight of a match whose parallax is this many deviations off.
PARALLAX_CUTOFF = 2.5
# The Sampson denominator vanishes at the epipole, so we add the square of half a degree.
EPIPOLE_FLOOR = 1e-4
# This many pairs give the median residual to 1 %.
MAX_NOISE_SAMPLES = 20_000

# ---- Iterations on the pairs

# The early steps need only a well-connected subset of the pairs, of this degree.
BACKBONE_DEGREE = 6
# Long tracks need a subset of this degree.
DENSE_BACKBONE_DEGREE = 15
# A pair looks for another baseline while its median residual is this many times the noise.
SEARCH_RATIO = 2.0
# Each sample has two matches. With half of them wrong, one sample is clean 97 % of the time.
NUM_BASELINE_SAMPLES = 12
# Damping in proportion to a pair's cost keeps a rotation's step below about this angle.
MAX_ROTATION_STEP_RAD = 0.25
# After these iterations the minimum is chosen, and weighing by parallax only costs precision.
NUM_PARALLAX_ITERATIONS = 4
# A rough solve ends after these iterations, or with a step of this many standard deviations.
MAX_ROUGH_ITERATIONS = 10
ROUGH_TOLERANCE = 0.6
# The last solve ends with a step of this many standard deviations. In a large problem, the passes
# between the two tolerances take a sixth of the time, and gain about 1 % of the error.
TOLERANCE_SMALL = 0.08
TOLERANCE_LARGE = 0.25
MAX_SMALL_MATCHES = 2_000_000

# ---- Duplicate structure

# A first estimate contradicts a pair whose baseline misses the centres by this share of its length.
MAX_BASELINE_MISS = 0.5
# A contradicted pair is a rival if it has one over this much of the trust in the weakest pair that
# it could replace. Consecutive images get this factor as a bonus.
RIVAL_RATIO = 6.0
# A pair belongs to a tree's reading if the tree's pairs chain this share of its matches too.
MIN_CHAINED_SHARE = 0.1
# A pair agrees with a reading if each image's points miss the other's rays by at most this angle.
MAX_MISS_RAD = np.radians(3.0)
# Two rays meet if they pass each other within this angle.
MAX_RAY_GAP_RAD = np.radians(0.5)
# It also does if drift explains the miss: up to this share of the path between its images, and up
# to this angle.
MAX_DRIFT = 0.1
MAX_DRIFT_DEG = 15.0
# Each rival costs a solve, and each cut that is weighed for it a pass over the patches.
MAX_RIVALS = 6
MAX_CUTS = 16
# One pair can be trusted by chance, so a join is also judged by the sum of this many.
NUM_JOINING_PAIRS = 3
# A patch has at least this many points, so that a true pair rarely misses all of them.
MIN_PATCH_POINTS = 8
MAX_PATCH_GRID = 12
# A patch should be matched from any viewpoint up to this share as far as one that does match it.
MAX_REACH_SHARE = 0.9
# A missing patch counts less and less beyond this change of viewpoint, which is about 20°.
TELLING_CHANGE = 0.35
# A true join finds about the first share of its patches. A rival is granted only the second, until
# it shows more. Each prior counts as `NUM_PRIOR_PATCHES` patches.
PRIOR_FOUND_SHARE = 0.85
RIVAL_FOUND_SHARE = 0.5
NUM_PRIOR_PATCHES = 10
# The logarithm of that share counts this many times as much as that of the trust.
MISSING_MATCH_WEIGHT = 5.0
# A rival must win by the first log odds. Under the second, either way, the choice is doubtful.
TREE_LOG_ODDS = 0.7
DECISIVE_LOG_ODDS = 2.5
# A reading that finds no larger share of its patches is no cause for doubt.
MIN_FOUND_SHARE = 0.65
# A join that finds less is doubtful even if no rival beats it.
REFUTED_SHARE = 0.35
# The doubt spares a side of the cut that has this share of the images.
STANDING_SHARE = 2 / 3

# ---- Weak bridges

# A pair needs no confirmation with this many inliers, and this share of its images' best pairs'.
MIN_THICK_MATCHES = 50
MIN_THICK_SHARE = 0.1
# A thin pair that is all there is needs this many points with a third view, on each side.
MIN_CONFIRMING_POINTS = 8

# ---- The baselines' lengths

# The ratio of two lengths needs this many keypoints, so that their median survives one error.
MIN_SHARED_KEYPOINTS = 3
# Errors in the rotations leave about this standard deviation in the logarithm of a length.
MIN_LENGTH_DEVIATION = 0.02
# If the log ratio of two lengths is less certain than this, equal depths are the better guess.
MAX_SCALE_DEVIATION = 0.2
# If it is less certain than this, the pair does not count as fixing the scale.
MAX_FIXED_SCALE_DEVIATION = 0.15
# A baseline that is longer than this share of its points' distance tells no more about depth.
AMPLE_PARALLAX = 0.2
# The loss scale of a measured difference is this many times the median residual.
DIFFERENCE_CUTOFF = 2.0
# It is at least this many standard deviations. Drift adds up around a loop, and a smaller scale
# would tear the loop at its weakest link.
MIN_DIFFERENCE_SIGMAS = 15.0

# ---- Groups

# Larger groups come nearer to bundle adjustment, and take longer.
GROUP_SIZE = 24
# With two groups for each image, the rim of each group lies inside another.
GROUPS_PER_IMAGE = 2
# A pair that is inside a group keeps this share of its pull on the next groups.
COVERED_PAIR_WORTH = 0.5
# All groups together have about this many observations, but each member has `MIN_QUOTA`.
GROUP_BUDGET = 60_000
MIN_QUOTA = 100
# A pair within a group keeps this share of the weight of the matches that the group lacks,
# and the second share in any case.
LEFTOVER_SHARE = 0.3
MIN_PAIR_SHARE = 0.15
# Centres that are chained from baselines reproject about this many times worse than pairs fit.
FIRST_ERROR_RATIO = 4.0
# These iterations bring chained centres near enough to free the rotations.
NUM_CENTRE_ITERATIONS = 2
# The linearisation holds while a centre moves by at most this share of its points' distance.
MAX_CENTRE_STEP = 1.0

# ---- Points

# The loss scale of an observation is this many times its view's median error.
POINT_CUTOFF_RATIO = 3.0
# A whole view loses weight once its median error is this many times the noise.
VIEW_CUTOFF_RATIO = 3.0
# A point takes these steps from its linear start. After one, wrong observations still have weight.
NUM_POINT_STEPS = 2
# In a group, a point loses weight if it lies this many standard deviations behind its views.
BEHIND_RATIO = 5.0
# Some tracks are noisier than others. The common variance counts as this many of a track's views.
TRACK_PRIOR_VIEWS = 4.0
# When we choose among starts, an observation that is this many loss scales off counts half.
OUTLIER_RATIO = 2.0
# Each sample has two rays. With a third of a track wrong, one sample is clean 97 % of the time.
NUM_POINT_SAMPLES = 6
# Rays that diverge give a point as far away as if they met at this angle.
FAR_PARALLAX_RAD = 1e-3
# A written point keeps the observations and needs the parallax that COLMAP's global mapper does.
MAX_ERROR_PX = 4.0
MIN_PARALLAX_RAD = np.radians(1.0)

# ---- Self-calibration

# These are the prior standard deviations of log focal length, k1 and k2, of the principal point in
# focal lengths, and of a mount in radians.
CALIBRATION_PRIOR = np.array([0.3, 0.2, 0.2, 0.1, 0.1, 0.02, 0.02, 0.02])
# The linearisation holds for a step up to this size.
MAX_CALIBRATION_STEP = 0.2
# No real camera is further than this from its guess.
MAX_CALIBRATION_CHANGE = np.array([np.log(30.0), *np.ones(7)])
# An explanation must lower the residuals of unseen observations by one of these shares. Freeing a
# right lens or mount gains up to half the first. Other cameras than the input's are a burden to the
# user, and need the second. Some tools assume a centred principal point, which needs the third.
CLEAR_GAIN = 0.1
STRONG_GAIN = 0.17
OVERWHELMING_GAIN = 0.25
# One camera's own residuals are fewer, and chance can lower them by this share more.
CHANCE_GAIN_OF_ONE_CAMERA = 0.2
# An explanation is fitted if its first step promises this share of the gain that it needs.
PROMISING_SHARE = 0.4
# This many observations in each view of a group are enough to predict that.
PREDICTION_QUOTA = 200
# Groups look for a zoom only if the pairs promise this gain. They see about a fifth of it.
MIN_ZOOM_HINT = 0.02
# A gross fault shows in the first iterations of the conjugate gradients.
MAX_PREDICTION_ITERATIONS = 30
# These iterations tell whether free lenses gain anything. Other trials may need the second number.
NUM_TRIAL_ITERATIONS = 3
MAX_TRIAL_ITERATIONS = 25
# A fisheye looks like a perspective lens with k1 near -1/3. It is tried beyond this change of k1.
FISHEYE_BARREL = 0.1
# A principal point lies about this many focal lengths from the centre of an uncropped image.
USUAL_DECENTRING = 0.015
# The scale along a path is compared between these quantiles of its baselines, and a warning is due
# if plausible lenses disagree on it by more than this factor.
SCALE_QUANTILES = (0.1, 0.9)
MAX_SCALE_DISAGREEMENT = 1.2
# Where noise hides the residuals, the lenses are wrong if most move by this many deviations.
SIGNIFICANT_OVERALL = 3.5
# A lens that moves by this many deviations is determined, however large they are.
ALWAYS_SIGNIFICANT = 15.0
# Systematic errors move a correct log focal length by up to this much, with one image and many.
FOCAL_BIAS_ONE_IMAGE = 0.015
FOCAL_BIAS_MANY_IMAGES = 0.005
# They move k1 this many times as far.
DISTORTION_BIAS_RATIO = 2.0
# A log focal length is undetermined if one image leaves it a larger standard deviation.
MAX_FOCAL_DEVIATION = 0.1
# A guessed focal length is first tried at these multiples, on this many pairs. The best must leave
# at most this share of their residuals.
FOCAL_FACTORS = (0.25, 0.4, 0.63, 1.6, 2.5, 4.0)
NUM_FOCAL_PAIRS = 24
BETTER_FOCAL_FIT = 0.9
# After a larger change of log focal length, the first rotations are found again.
RESTART_CHANGE = 0.1

# ---- Cameras at one place

# A rough and a guessed focal length can give a panorama this much apparent parallax.
ROUGH_PARALLAX_RAD = np.radians(3.0)
GUESSED_PARALLAX_RAD = np.radians(15.0)
# Once no baseline absorbs noise, the residuals of images at one place grow by up to this ratio.
CONCENTRIC_RESIDUAL_RATIO = 1.1
# A pair with more parallax than this many times the noise is not even tried as concentric.
MAX_CONCENTRIC_PARALLAX = 10.0
# Images stand at one place if this share of their pairs says so. The other pairs may be wrong.
MIN_AGREEMENT = 0.8

# ---- The paper's cost

# The paper assumes that wrong pairs are gone. So we drop those that are both this far from the
# first rotations and this many times the noise, much as COLMAP's averaging does.
WRONG_PAIR_DEG = 1.0
WRONG_PAIR_RATIO = 10.0

# ---- Uncertainty and assessment

# These numbers of draws give a frame's standard deviation to about 6 % and 15 %.
NUM_DRAWS_SMALL = 32
NUM_DRAWS_LARGE = 8
MAX_SMALL_PAIRS = 5000
# This many images tell how often a typical keypoint is matched.
NUM_SAMPLED_IMAGES = 16
# Pairs pull the solution towards them, which hides half of their variance.
DISAGREEMENT_GAIN = 2.0
# The truth may lie this share of the way towards another plausible solution.
SENSITIVITY_SHARE = 0.5
# An image contradicts its matches if its inlier share is under this share of the typical one.
CONTRADICTION_RATIO = 0.5
# An image is weak if its uncertainty is `WEAK_RATIO` times the typical one and over
# `MIN_WEAK_DEG`, or if it is over `ALWAYS_WEAK_DEG`. Then it is doubtful too.
WEAK_RATIO = 4.0
MIN_WEAK_DEG = 0.05
ALWAYS_WEAK_DEG = 2.0
# A link has the errors of two images, so its lower limit is larger.
MIN_WEAK_LINK_DEG = 0.1
# The images beyond a link of this uncertainty are doubtful, as errors reach five times as far.
DOUBTFUL_LINK_DEG = 1.0
# The whole result is doubtful above this median uncertainty, or below this share of inliers.
DOUBTFUL_DEG = 0.5
MIN_INLIER_SHARE = 0.6

# ---- Centres

# Errors in the rotations leave this standard deviation in a baseline's direction, in radians.
MIN_DIRECTION_DEVIATION = 0.01
# An image that sees this many points of other images is fixed to them.
MIN_TIE_POINTS = 3
# Such images fix a part's scale if they span this share of it.
MIN_FIXED_EXTENT = 0.02
# Baselines that meet at a smaller angle do not fix where a part stands.
MIN_RIGID_ANGLE_RAD = np.radians(5.0)
# More observations than this no longer move the centres. But each image, and each cut through the
# images, keeps `MIN_TRACKS` tracks.
TRACK_BUDGET = 100_000
MIN_TRACKS = 200
# A sampled track keeps the views that need it, and this many that fix its point.
NUM_HOLDING_VIEWS = 16
# A view's median error is taken to be this angle until it is measured.
FIRST_MEDIAN_RAD = np.radians(0.35)
# The fit ends after these iterations, or with a step of this many standard deviations.
MAX_CENTRE_ITERATIONS = 25
CENTRE_TOLERANCE = 0.3
# The points confirm a pair if this share of its tracks fits.
MIN_FITTING_SHARE = 0.3
# A model without a scale gets this spread of centres, about as COLMAP's mappers give it.
SPREAD = 4.0
# Offsets within rigs fix the scale if leaving them out would move the observations by this much.
MIN_OFFSET_PX = 1.0

# ---- Alignments and the world frame

# A small fit with a closed form is reweighted this often, with a loss scale of this many medians.
NUM_REWEIGHTINGS = 6
CAUCHY_MEDIANS = 3.0
# After these steps towards the median rotation, outliers have lost their pull.
NUM_GAUGE_STEPS = 15
# More points than this in each image no longer sharpen the one rotation that is fitted.
MAX_FACING_POINTS = 500
# The centres are wrong if the typical baseline misses them by more.
MAX_BASELINE_MISS_DEG = 30.0
# A turn towards the centres of fewer standard deviations may be their own error.
MIN_TURN_SIGMAS = 3.0
# A path's bends fix the roll about it if centres and baselines correlate this well on them.
MIN_BEND_CORRELATION = 0.7
# The points are placeholders if the typical ray misses its point by more.
MAX_MISS_DEG = 10.0

# ---- Position priors

# Positions look like degrees if their radius is under this, and under this share of their distance
# from zero. In metres, the cameras would hardly move, and do so far from the origin.
MAX_GPS_RADIUS_DEG = 0.2
MAX_GPS_RADIUS_SHARE = 0.01
# A prior that is more radii from the others is wrong, and as the origin would tilt the frame.
MAX_ORIGIN_RADII = 10.0
# This is the noise where too few priors can show it, as in COLMAP. No receiver beats the second.
FALLBACK_NOISE_M = 1.0
MIN_NOISE_M = 0.001
# A similarity fits fewer priors too well to show their noise, or to show it axis by axis.
MIN_PRIORS_FOR_NOISE = 5
MIN_PRIORS_FOR_AXES = 10
# Heights that seem better than this share of the horizontal noise are probably a constant.
MIN_VERTICAL_NOISE_SHARE = 1 / 3
# Stated deviations are raised until the residuals are at most this many times as large.
STATED_NOISE_MARGIN = 2.0
# Gaussian noise puts one prior in 65,000 this many standard deviations off.
FAR_OFF_SIGMAS = 5.0
# The first weights come from an arbitrary rotation, so this fit needs more rounds than others.
NUM_PRIOR_REWEIGHTINGS = 12
# It stops at a step of this share of its own standard deviation.
NEGLIGIBLE_STEP_SIGMAS = 0.01
# Pure noise seems to give the scale to within 0.3 of itself, so a real one must be better known.
MAX_PRIOR_SCALE_DEVIATION = 0.2
# A path counts as straight if it fixes the roll about it no better than people hold a camera.
MAX_ROLL_DEVIATION_DEG = 10.0
# An accelerometer is mounted about this well, however many readings are averaged.
GRAVITY_BIAS_DEG = 0.3
# A pair is far apart at this many times the distance of its images' near partners. Noise alone
# rarely gives that.
FAR_PAIR_RATIO = 2.5
# Between buildings, a whole pass of GPS can be this far from another through the same place.
MAX_POSITION_BIAS_M = 25.0
# Model and priors disagree if more than this share is far off, or if the residuals exceed this
# share of the spread and correlate this well between neighbours.
MAX_FAR_OFF_SHARE = 0.2
MAX_RESIDUAL_SHARE = 0.2
MAX_DRIFT_SHARE = 0.5
# Latitude and longitude are swapped if swapping them back shrinks the residuals by this factor.
SWAPPED_RATIO = 2.0
# Residuals under this share of the spread are no sign of that, as two models differ by as much.
MIN_SWAP_MISFIT = 0.002
# The priors' weight is raised by these factors, while neighbours' residuals correlate by this many
# times one over the root of their number. Noise gives about 0.7 of that.
PRIOR_GAINS = (10.0, 100.0, 1000.0)
MIN_DRIFT_SIGNIFICANCE = 1.5
# A gain counts only if it leaves this share of that correlation, for these rises in reprojection
# error. A car's drift in scale went for 1 to 3 %, and drift in the rotations too for 11 %.
# A phone's GPS errors did not for 18 %.
MAX_DRIFT_LEFT = 0.5
CHEAP_ERROR_RISE = 1.05
MAX_ERROR_RISE = 1.2
# The shape is already right nearby, so the drift goes in a few steps.
MAX_ANCHORED_ITERATIONS = 10

# ---- Adding images to a model

# A warning says if the old centres move by more than this share of their spread.
MAX_MOVED_SHARE = 0.01
# Fewer old frames around some new ones give a worse scale than the whole model does.
MIN_FRAMES_FOR_SCALE = 5
# In aligning poses, a turn by one radian counts as a shift by this share of the spread. That is
# enough to fix the roll about a straight path, and leaves the rest to the centres.
AXIS_STEP_SHARE = 0.1
# Twice the points that determine a pose.
MIN_ADDED_POINTS = 6

# ---- Bundle adjustment

# A model with more observations is sampled. Each cut keeps an image's share of that number in
# tracks, and at least the second number. A sample costs accuracy, so the budget is generous.
ADJUSTMENT_BUDGET = 2_000_000
MIN_ADJUSTED_TRACKS = 300
# The Schur complement costs the square of a track's length. It is not formed if the typical
# observation's track is longer than this.
MAX_SCHUR_TRACK_LENGTH = 50
# If no track spans more images of a path than this, a factorisation beats conjugate gradients.
MAX_FACTORIZED_SPAN = 200
