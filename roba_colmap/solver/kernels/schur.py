"""The normal equations of the frames' centres, for fixed rotations and with the points eliminated.

An observation resists a shift of its camera against its point by W = w (I - d dᵀ), where d leads to
the point. A point follows its cameras' shifts x by V⁻¹ Σ W x, with V = Σ W. Nothing is stored for
pairs of cameras, so long tracks cost no more than short ones.
"""

import math
from typing import NamedTuple

import numpy as np

from .algebra import IDENTITY, Mat, Vec, add_scaled, dot, row, scale, set_row
from .compiled import inline, kernel
from .triangulation import ZERO, Rays, across, add_projector, ray_of, solve_scaled


class PointTerms(NamedTuple):
    rays: Rays
    xyz: np.ndarray  # (tracks, 3)
    centres: np.ndarray  # (images, 3)
    frame_of_image: np.ndarray  # (images,) int32.
    weights: np.ndarray  # (observations,) w.
    damping: float  # The resistance along a ray, over that across it.


@inline
def _sight(terms: PointTerms, track: int, i: int) -> tuple[Vec, float, int]:
    """The direction and the distance to the point, and the frame."""
    image = terms.rays.image[i]
    towards = add_scaled(row(terms.xyz, track), -1.0, row(terms.centres, image))
    distance = math.sqrt(dot(towards, towards)) + 1e-150
    return scale(1.0 / distance, towards), distance, terms.frame_of_image[image]


@inline
def _resist(terms: PointTerms, i: int, direction: Vec, shift: Vec) -> Vec:
    return scale(terms.weights[i], add_scaled(across(direction, shift), terms.damping, shift))


@inline
def _shift(terms: PointTerms, track: int, i: int, x: np.ndarray) -> tuple[Vec, Vec, int]:
    direction, distance, frame = _sight(terms, track, i)
    if len(x):
        return direction, row(x, frame), frame
    return direction, scale(distance, across(direction, ray_of(terms.rays, i))), frame


@kernel
def multiply_tracks(
    start: int, stop: int, terms: PointTerms, x: np.ndarray, partial: np.ndarray
) -> None:
    """Split the tracks into `len(partial)` shares, and add each share's H x to its own output.

    An empty `x` stands for the shifts by which the rays miss their points. That gives the gradient.
    """
    offsets, count = terms.rays.offsets, len(terms.xyz)
    for share in range(start, stop):
        out = partial[share]
        for track in range(count * share // len(partial), count * (share + 1) // len(partial)):
            normal, pull = (ZERO, ZERO, ZERO), ZERO
            for i in range(offsets[track], offsets[track + 1]):
                direction, shift, _ = _shift(terms, track, i, x)
                normal = add_projector(normal, terms.weights[i], direction, terms.damping)
                pull = add_scaled(pull, 1.0, _resist(terms, i, direction, shift))
            follows = solve_scaled(normal, pull)
            for i in range(offsets[track], offsets[track + 1]):
                direction, shift, frame = _shift(terms, track, i, x)
                force = _resist(terms, i, direction, add_scaled(shift, -1.0, follows))
                set_row(out, frame, add_scaled(row(out, frame), 1.0, force))


@inline
def _response(terms: PointTerms, i: int, direction: Vec, normal: Mat, axis: int) -> Vec:
    """How the point follows a unit shift of one camera."""
    return solve_scaled(normal, _resist(terms, i, direction, IDENTITY[axis]))


@kernel
def assemble_tracks(terms: PointTerms, position: np.ndarray, band: np.ndarray) -> None:
    """Add H to `band[column, row - column]`; only its diagonal blocks if that is all there is."""
    offsets, diagonal_only = terms.rays.offsets, band.shape[1] == 3
    for track in range(len(terms.xyz)):
        first, last, normal = offsets[track], offsets[track + 1], (ZERO, ZERO, ZERO)
        for i in range(first, last):
            direction, _, _ = _sight(terms, track, i)
            normal = add_projector(normal, terms.weights[i], direction, terms.damping)
        for i in range(first, last):
            direction, _, frame = _sight(terms, track, i)
            responses = (
                _response(terms, i, direction, normal, 0),
                _response(terms, i, direction, normal, 1),
                _response(terms, i, direction, normal, 2),
            )
            for j in range(i if diagonal_only else first, i + 1 if diagonal_only else last):
                below = 3 * (position[terms.frame_of_image[terms.rays.image[j]]] - position[frame])
                if below < 0:
                    continue
                other, _, _ = _sight(terms, track, j)
                for axis in range(3):
                    shift = add_scaled(scale(1.0 * (i == j), IDENTITY[axis]), -1.0, responses[axis])
                    force = _resist(terms, j, other, shift)
                    for k in range(0 if below else axis, 3):
                        band[3 * position[frame] + axis, below + k - axis] += force[k]
