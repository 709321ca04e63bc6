"""The similarity that puts cameras on their measured positions, and what those leave open."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..linalg.rotations import exp, log
from ..linalg.similarity import Similarity, align, fit_similarity
from ..scene.gravity import DOWN, turn_to_level
from ..scene.priors import MeasuredPositions, Noise
from .facing import MIN_TURN_SIGMAS

# Gaussian noise puts one prior in 65,000 this many standard deviations off.
FAR_OFF_SIGMAS = 5.0
# The first weights come from an arbitrary rotation, so this fit needs more rounds than others.
NUM_PRIOR_REWEIGHTINGS = 12
# It stops at a step of this share of its own standard deviation.
_NEGLIGIBLE_STEP_SIGMAS = 0.01
# Pure noise seems to give the scale to within 0.3 of itself, so a real one must be better known.
_MAX_PRIOR_SCALE_DEVIATION = 0.2
# An angle is open if the positions fix it no better than people hold a camera.
MAX_DEVIATION_DEG = 10.0
# An accelerometer is mounted about this well, however many readings are averaged.
_GRAVITY_BIAS_DEG = 0.3

Freedom = Literal["position", "scale", "tilt", "heading", "roll"]

_DOWN_IF_Z_IS_UP = np.array([0.0, 0.0, -1.0])
_ALONG = np.sqrt(0.5)  # Two directions with a larger cosine are more parallel than not.


@dataclass(frozen=True)
class Cameras:
    """Those of one rigid part of a model."""

    centres: np.ndarray  # (images, 3)
    cam_from_world: np.ndarray  # (images, 3, 3)
    gravity: np.ndarray | None  # (images, 3) readings in the camera frame, or NaN.
    is_metric: bool  # A rig sets the scale.

    def measured_down(self) -> np.ndarray | None:
        """(3,) in the world."""
        if self.gravity is None or np.isnan(self.gravity).all():
            return None
        return turn_to_level(np.einsum("nji,nj->ni", self.cam_from_world, self.gravity)).T @ DOWN

    def guessed_down(self, path: np.ndarray | None = None) -> np.ndarray:
        """(3,) photographs are upright, unless the path runs up the image, as a drone's does."""
        _, lower_edge, ahead = self.cam_from_world.transpose(1, 0, 2)
        from_above = path is not None and np.abs(lower_edge @ path).mean() > _ALONG
        return turn_to_level(ahead if from_above else lower_edge).T @ DOWN


@dataclass(frozen=True)
class PriorFit:
    metric_from_model: Similarity
    noise: Noise
    open: tuple[Freedom, ...]
    uncertainty_deg: float | None = None  # The rotation's RMS error, about the axes not open.
    is_one_spot: bool = False  # The positions say nothing of the shape.
    is_upside_down: bool = False  # By the positions alone, if Z is up.


def fit_to_positions(
    cameras: Cameras, positions: MeasuredPositions, fallback: Noise, *, z_is_up: bool
) -> PriorFit:
    """At least one position must be known. What they leave open comes from gravity, or a guess."""
    source = cameras.centres[positions.known]
    positions = positions.select(positions.known)
    if not (_are_apart(source) and _are_apart(positions.xyz)):
        return _fit_to_spot(cameras, source, positions, fallback, z_is_up)
    fit = fit_similarity(source, positions.xyz, num_iterations=NUM_PRIOR_REWEIGHTINGS)
    fit, noise, covariance = _refined(fit, source, positions, fallback, rescale=True)
    if not np.sqrt(covariance[3, 3]) < _MAX_PRIOR_SCALE_DEVIATION:
        return _fit_to_spot(cameras, source, positions, fallback, z_is_up)

    variances, axes = np.linalg.eigh(covariance[:3, :3])
    roll_sigma_rad = np.sqrt(variances[-1])
    path = axes[:, -1]
    is_line = np.degrees(roll_sigma_rad) > MAX_DEVIATION_DEG
    is_steep = abs(path[2]) > _ALONG
    measured = cameras.measured_down()
    # Level cameras and those that look down both have the sum of these two axes below the horizon.
    down = cameras.cam_from_world[:, 1:].sum(axis=1).mean(axis=0) if measured is None else measured
    is_upside_down = z_is_up and not is_line and (fit.rotation @ down)[2] > _ALONG
    if is_line:
        down = cameras.guessed_down(path @ fit.rotation) if measured is None else measured
        target = DOWN if is_steep and not z_is_up else _DOWN_IF_Z_IS_UP
        roll_rad = _roll_rad(path, fit.rotation @ down, target)
        if abs(roll_rad) < MIN_TURN_SIGMAS * roll_sigma_rad or (z_is_up and measured is not None):
            turn = exp(roll_rad * path)
            pivot = np.median(fit.apply(source), axis=0)
            fit = Similarity(
                fit.scale, turn @ fit.rotation, pivot + turn @ (fit.translation - pivot)
            )

    levelled_by = measured if z_is_up else None
    fit, noise, covariance = _refined(
        fit,
        source,
        positions,
        fallback,
        rescale=not cameras.is_metric,
        down=levelled_by,
        held_axis=path if is_line and (levelled_by is None or is_steep) else None,
    )
    left: tuple[Freedom, ...] = ()
    if is_line and z_is_up and is_steep:
        left = ("heading",)
    elif is_line and levelled_by is None:
        left = ("roll",)
    uncertainty_deg = float(np.degrees(np.sqrt(np.trace(covariance[:3, :3]))))
    return PriorFit(fit, noise, left, uncertainty_deg, is_upside_down=bool(is_upside_down))


def fit_turn(
    centres: np.ndarray, positions: MeasuredPositions, fallback: Noise
) -> tuple[np.ndarray, np.ndarray]:
    """The (3,) turn that puts nearly aligned centres on their positions, and its covariance."""
    unmoved = Similarity(1.0, np.eye(3), np.zeros(3))
    fit, _, covariance = _refined(unmoved, centres, positions, fallback, rescale=True)
    return log(fit.rotation), covariance[:3, :3]


def _are_apart(positions: np.ndarray) -> bool:
    """By more than rounding."""
    return bool(np.ptp(positions, axis=0).max() > 1e-12 * np.abs(positions).max() + 1e-9)


def _fit_to_spot(
    cameras: Cameras,
    source: np.ndarray,
    positions: MeasuredPositions,
    fallback: Noise,
    z_is_up: bool,
) -> PriorFit:
    measured = cameras.measured_down()
    down = cameras.guessed_down() if measured is None else measured
    turn = align(down[None], _DOWN_IF_Z_IS_UP[None], np.ones(1))
    spot = np.median(positions.xyz, axis=0)
    left: list[Freedom] = [] if cameras.is_metric else ["scale"]
    left += ["heading"] if z_is_up and measured is not None else ["tilt", "heading"]
    fit = Similarity(1.0, turn, spot - turn @ np.median(source, axis=0))
    return PriorFit(
        fit, positions.noise(spot - positions.xyz, fallback), tuple(left), is_one_spot=True
    )


def _roll_rad(axis: np.ndarray, source: np.ndarray, target: np.ndarray) -> float:
    """The turn about the axis that brings one direction nearest to the other."""
    across = source @ target - (source @ axis) * (target @ axis)
    return float(np.arctan2(axis @ np.cross(source, target), across))


def _refined(
    fit: Similarity,
    source: np.ndarray,
    positions: MeasuredPositions,
    fallback: Noise,
    *,
    rescale: bool,
    down: np.ndarray | None = None,
    held_axis: np.ndarray | None = None,
) -> tuple[Similarity, Noise, np.ndarray]:
    """Gauss-Newton under the positions' noise. `down` is a direction that should end up on -Z.

    The (7, 7) covariance is that of the turn, the logarithm of the scale, and the shift.
    """
    pivot = np.median(source, axis=0)
    scale = fit.scale if rescale else 1.0
    rotation = fit.rotation
    middle = fit.apply(pivot)
    free = np.diag([1.0, 1.0, 1.0, float(rescale), 1.0, 1.0, 1.0])
    if held_axis is not None:
        free[:3, :3] -= np.outer(held_axis, held_axis)
    for _ in range(NUM_PRIOR_REWEIGHTINGS):
        arms = scale * (source - pivot) @ rotation.T
        residuals_m = middle + arms - positions.xyz
        noise = positions.noise(residuals_m, fallback)
        information = np.linalg.inv(positions.covariances_under(noise))
        # Cauchy's loss would waste a tenth of the good priors. This one spares them.
        excess = positions.sigmas_off(residuals_m, noise) / FAR_OFF_SIGMAS
        information /= 1.0 + excess[:, None, None] ** 8
        by_turn = np.cross(np.eye(3), arms[:, None]).mT
        by_shift = np.broadcast_to(np.eye(3), by_turn.shape)
        jacobians = np.concatenate([by_turn, arms[..., None], by_shift], axis=2)
        weighted = jacobians.mT @ information
        hessian = np.sum(weighted @ jacobians, axis=0)
        gradient = np.einsum("nij,nj->i", weighted, residuals_m)
        if down is not None:
            by_tilt = np.cross(np.eye(3), rotation @ down)
            weight = np.radians(_GRAVITY_BIAS_DEG) ** -2
            hessian[:3, :3] += weight * by_tilt @ by_tilt.T
            gradient[:3] += weight * by_tilt @ (rotation @ down - _DOWN_IF_Z_IS_UP)
        # The ridge holds what is open, such as the roll about an exactly straight line.
        ridge = np.diag([1.0] * 4 + [0.0] * 3) * (1e-2 + 1e-13 * np.trace(hessian[:4, :4]))
        covariance = np.linalg.inv(free @ hessian @ free + ridge + 1e-12 * np.eye(7))
        step = -free @ covariance @ free @ gradient
        rotation = exp(step[:3]) @ rotation
        scale *= np.exp(np.clip(step[3], -1.0, 1.0))
        middle = middle + step[4:]
        if step @ hessian @ step < _NEGLIGIBLE_STEP_SIGMAS**2:
            break
    return (
        Similarity(scale, rotation, middle - scale * rotation @ pivot),
        noise,
        free @ covariance @ free,
    )
