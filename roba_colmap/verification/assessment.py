"""How well each image is constrained, and how well it agrees with its matches."""

import numpy as np

from ..linalg.graphs import connected_components, outside_majority, spanning_forest
from ..options import Options
from ..rotations.estimate import Estimate, Refinement
from ..rotations.initialization import are_ambiguous, relative_poses
from ..rotations.uncertainty import SENSITIVITY_SHARE, plausible_errors
from ..scene.diagnostics import ALWAYS_WEAK_DEG, WEAK_RATIO, Diagnostics, WeakLinks
from ..scene.lenses import PRINCIPAL_POINT
from ..scene.verdicts import Reason
from ..scene.view_graph import MIN_THICK_MATCHES
from ..support.messages import warn

# An image contradicts its matches if its inlier share is under this share of the typical one.
_CONTRADICTION_RATIO = 0.5
# A link has the errors of two images, so its lower limit is larger.
_MIN_WEAK_LINK_DEG = 0.1
# An image of this uncertainty is doubtful, as errors reach several times as far. So are those
# beyond such a link.
_DOUBTFUL_DEG = 1.0
# Below this share of inliers, the cameras or the matches are probably at fault.
_MIN_INLIER_SHARE = 0.6
# A careful calibration finds the principal point about this well.
_PRINCIPAL_POINT_ERROR_PX = 1.0

_MISFIT = Reason(
    "undecided", "most of its matches do not fit it", "check its camera and its matches"
)
_BY_CALIBRATION = Reason(
    "undecided",
    "its rotation depends on parts of the cameras' calibration that stay fixed",
    "calibrate the cameras, or pass --refine_intrinsics 1",
)
UNCERTAIN = Reason(
    "undecided",
    "its matches leave its rotation uncertain",
    "match more pairs, also of images further apart",
)


def assess(
    refinement: Refinement,
    untied: Estimate,
    first_cam_from_world: np.ndarray,
    replaced: np.ndarray,
    options: Options,
) -> Diagnostics:
    """`untied` is the refinement's estimate with the user's cameras, of which the report speaks."""
    estimate = refinement.estimate
    graph = estimate.graph
    errors_rad, log_focal_errors = plausible_errors(estimate, options.random_seed)
    uncertainty_deg = _rms_deg(errors_rad)[graph.frame_of_image]
    across = graph.frame_pairs[:, 0] != graph.frame_pairs[:, 1]
    linked = np.isin(graph.frame_of_image, graph.frame_pairs[across])
    uncertainty_deg = np.where(linked, np.minimum(uncertainty_deg, 180.0), np.nan)
    typical_deg = np.median(uncertainty_deg[linked]) if linked.any() else 0.0

    num_inliers = estimate.fits.num_inliers * estimate.consistent
    num_matches = graph.sum_by_image(graph.num_matches)
    num_matches[num_matches == 0] = np.nan
    inlier_share = graph.sum_by_image(num_inliers) / num_matches
    log_residuals = graph.sum_by_image(graph.num_matches * np.log(estimate.fits.median_px))
    tree, tree_deg = _most_certain_tree(estimate, errors_rad)
    weak_links = _weak_links(tree_deg)
    part = connected_components(
        graph.num_frames, graph.frame_pairs[tree[tree_deg <= _DOUBTFUL_DEG]]
    )
    unconfirmed = outside_majority(part, estimate.component_of_frame)[graph.frame_of_image]
    unconfirmed |= (uncertainty_deg > ALWAYS_WEAK_DEG) | _hang_on_a_guess(estimate)
    contradicts = inlier_share < _CONTRADICTION_RATIO * np.nanmedian(inlier_share)
    links = tree[weak_links]
    uncertain = uncertainty_deg > _DOUBTFUL_DEG
    by_calibration = _calibration_deg(estimate) > typical_deg / np.sqrt(2)
    uncertain |= by_calibration and typical_deg > _DOUBTFUL_DEG / 2  # All share such an error.
    own_focal_deviation = np.sqrt(np.mean(log_focal_errors**2, axis=0))
    own_focal_deviation *= graph.images_per_camera == 1
    _warn_of_whole(refinement, int(num_inliers.sum()), options)
    return Diagnostics(
        first_cam_from_world=first_cam_from_world,
        refined_cam_from_world=estimate.cam_from_world,
        convergence=refinement.convergence,
        converged=refinement.converged,
        residuals_px=refinement.residuals_px,
        num_inliers=int(num_inliers.sum()),
        weak_links=WeakLinks(
            graph.pairs[links], graph.num_matches[links], np.minimum(tree_deg[weak_links], 180.0)
        ),
        num_pairs=graph.sum_by_image(estimate.consistent).astype(int),
        inlier_share=inlier_share,
        residual_px=np.exp(log_residuals / num_matches),
        uncertainty_deg=np.hypot(uncertainty_deg, _principal_point_deg(estimate)),
        own_focal_deviation=own_focal_deviation[graph.camera_of_image],
        contradicts=contradicts,
        replaced=replaced,
        is_guess=unconfirmed,
        findings=untied.findings,
        undetermined=np.bincount(untied.graph.camera_of_image, untied.undetermined) > 0,
        doubts={
            _MISFIT: contradicts,
            (_BY_CALIBRATION if by_calibration else UNCERTAIN): uncertain,
        },
    )


def _warn_of_whole(refinement: Refinement, num_inliers: int, options: Options) -> None:
    estimate = refinement.estimate
    if refinement.converged is False:
        warn(
            f"the rotations did not converge in {options.max_num_iterations} iterations; "
            "raise --max_num_iterations"
        )
    if (share := num_inliers / estimate.graph.total_matches) < _MIN_INLIER_SHARE:
        warn(
            f"the rotations explain only {share:.0%} of the matches; "
            "check the cameras' parameters and the matches"
        )


def _hang_on_a_guess(estimate: Estimate) -> np.ndarray:
    """(images,) bool: its component is one unconfirmed pair, or its few pairs are outvoted."""
    graph = estimate.graph
    component = estimate.component_of_frame[graph.frame_of_image]
    in_couple = np.bincount(component)[component] == 2
    couples = estimate.consistent & ~estimate.fits.is_pure_rotation & in_couple[graph.pairs[:, 0]]
    is_open = estimate.fits.num_inliers[couples] < MIN_THICK_MATCHES
    if couples.any():
        is_open |= are_ambiguous(relative_poses(graph.select(couples)))
    in_open_couple = np.isin(range(graph.num_images), graph.pairs[couples][is_open])

    against = np.concatenate([graph.pairs[~estimate.consistent], graph.rejected("contradicted")])
    num_against = np.bincount(against.ravel(), minlength=graph.num_images)
    num_for = graph.sum_by_image(estimate.consistent)
    return in_open_couple | ((num_for <= 2) & (num_against > num_for))


def _principal_point_deg(estimate: Estimate) -> np.ndarray:
    """(images,) the turn by the error of a measured principal point, which no match shows."""
    lenses = estimate.graph.lenses
    is_held = lenses.measured & ~estimate.calibration.free[:, PRINCIPAL_POINT].any(axis=1)
    turns_rad = is_held * _PRINCIPAL_POINT_ERROR_PX / lenses.params[:, 0]
    return np.degrees(turns_rad)[estimate.graph.camera_of_image]


def _calibration_deg(estimate: Estimate) -> float:
    if estimate.sensitivity is None:
        return 0.0
    turns_rad = estimate.sensitivity.turns_rad
    squares = np.sum((turns_rad - np.median(turns_rad, axis=1, keepdims=True)) ** 2, axis=(0, 2))
    return float(SENSITIVITY_SHARE * np.degrees(np.sqrt(np.median(squares))))


def _rms_deg(errors_rad: np.ndarray) -> np.ndarray:
    return np.degrees(np.sqrt(np.mean(np.sum(errors_rad**2, axis=2), axis=0)))


def _most_certain_tree(estimate: Estimate, errors_rad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its pairs' indices, and the uncertainties of their relative rotations in degrees.

    No better way leads from one side of such a pair to the other.
    """
    graph = estimate.graph
    pairs = np.flatnonzero(estimate.consistent)[graph.select(estimate.consistent).sparse_pairs]
    first, second = graph.frame_pairs[pairs].T
    relative_deg = _rms_deg(errors_rad[:, first] - errors_rad[:, second])
    tree = spanning_forest(graph.num_frames, graph.frame_pairs[pairs], -relative_deg)
    return pairs[tree], relative_deg[tree]


def _weak_links(tree_deg: np.ndarray) -> np.ndarray:
    """Indices of the uncertainties that stand out, the largest first."""
    typical_deg = np.median(tree_deg) if len(tree_deg) else 0.0
    limit_deg = np.clip(WEAK_RATIO * typical_deg, _MIN_WEAK_LINK_DEG, ALWAYS_WEAK_DEG)
    weak = np.flatnonzero(tree_deg > limit_deg)
    return weak[np.argsort(-tree_deg[weak])]
