"""What can be set, at all three levels of the interface."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, get_args

from .errors import OptionError

Method = Literal["robust", "lm", "adam", "colmap"]
Stage = Literal["rotations", "triangulation", "bundle_adjustment"]
BaSolver = Literal["auto", "colmap"]
OutputType = Literal["BIN", "TXT"]
Choice = bool | Literal["auto"]
StrPath = str | os.PathLike[str]

MIN_NUM_MATCHES = 5  # A relative pose needs five matches.
MAX_INT = 2**31 - 1  # COLMAP's options are C ints.
_MAX_THREADS = 4096
_MAX_ID = 2**32 - 1


@dataclass(frozen=True, kw_only=True)
class Options:
    """How rotations are refined. Bad values raise `OptionError`."""

    method: Method = "robust"
    """`robust` reweights the matches; `lm` minimises the paper's cost; `adam` is the paper's
    algorithm; `colmap` is COLMAP's rotation averaging, unrefined."""

    refine_intrinsics: Choice = "auto"
    """Whether focal lengths and distortion are refined. `auto` does so for a database's cameras
    where the matches call for it, and for a model's only in a repair. It may then also give a
    camera a wider model, or one camera for each image."""

    refine_focal_length: Choice = "auto"
    """The same for the focal lengths alone. `auto` follows `refine_intrinsics`."""

    refine_extra_params: Choice = "auto"
    """The same for the distortion alone. `auto` follows `refine_intrinsics`."""

    refine_principal_point: Choice = "auto"
    """`auto` moves a database's principal points only on overwhelming evidence, and never if
    `refine_intrinsics` is false."""

    refine_sensor_from_rig: Choice = "auto"
    """Whether the given poses of cameras within rigs are refined. `auto` turns those of a database
    where the matches call for it. The given baselines still fix the scale."""

    constant_camera_ids: tuple[int, ...] = ()
    """These cameras keep all their intrinsics, whatever the other options say."""

    constant_rig_ids: tuple[int, ...] = ()
    """These rigs keep the given poses of their cameras, whatever the other options say."""

    use_triplets: bool = True
    """Whether `robust` ends with a step on points that three or more images see."""

    use_gravity: bool = False
    """Whether `robust` also fits the gravity directions in the database's pose priors."""

    use_prior_position: bool = False
    """Whether the model is fitted to the positions in the database's pose priors, in metres."""

    prior_position_std_m: tuple[float, ...] = ()
    """The standard deviations of all priors along X, Y and Z, or east, north and up. Without
    them, the stored covariances count, and the noise of priors that have none is estimated."""

    prior_position_loss_scale: float = 2.8
    """Priors lose weight once they are this many standard deviations off."""

    min_num_matches: int = 15
    """Pairs with fewer matches are ignored. A relative pose needs five."""

    max_num_iterations: int = 100
    """`adam` takes exactly this many; `robust` and `lm` stop earlier once they converge."""

    adam_square_root: bool = True
    """Whether `adam` sums the square roots of the eigenvalues, as the paper does."""

    adam_switch_step_size: bool = True
    """Whether `adam` takes smaller steps once the cost has risen five times in a row."""

    adam_approximate_gradient: bool = True
    """Whether `adam` takes a pair's gradient for one camera as minus that for the other."""

    ba_function_tolerance: float = 1e-4
    """Bundle adjustment stops once a step lowers its cost by less than this share."""

    ba_max_num_iterations: int = 200
    """Bundle adjustment stops after this many steps at the latest."""

    ba_loss_scale_px: float = 1.0
    """Where bundle adjustment uses Huber's loss, it down-weights errors above this."""

    ba_solver: BaSolver = "auto"
    """`auto` takes our bundle adjustment, unless it lacks a camera's model. `colmap` takes
    COLMAP's, which is slower."""

    num_threads: int = -1
    """-1 uses every core. The refined rotations do not depend on it."""

    random_seed: int = 0
    """For COLMAP's stages and the uncertainty estimate. -1 leaves them unseeded."""

    progress: bool = True
    """Whether a terminal or notebook shows the stage, and a bar for long loops. A log only does
    if the environment also has `ROBA_COLMAP_LOG_PROGRESS=1`."""

    verbose: bool = False
    """Whether COLMAP's own log is shown, and the summary has the time of each stage."""

    def __post_init__(self) -> None:
        check_choice("method", self.method, Method)
        check_choice("ba_solver", self.ba_solver, BaSolver)
        check_range("min_num_matches", self.min_num_matches, MIN_NUM_MATCHES, MAX_INT)
        check_range("max_num_iterations", self.max_num_iterations, 1, MAX_INT)
        check_range("ba_max_num_iterations", self.ba_max_num_iterations, 1, MAX_INT)
        tolerance = self.ba_function_tolerance
        if not isinstance(tolerance, Real) or not 0.0 <= tolerance < 1.0:
            raise OptionError(f"ba_function_tolerance must be from 0 to below 1, not {tolerance!r}")
        _check_positive("ba_loss_scale_px", self.ba_loss_scale_px)
        _check_positive("prior_position_loss_scale", self.prior_position_loss_scale)
        object.__setattr__(self, "prior_position_std_m", _deviations(self.prior_position_std_m))
        if self.prior_position_std_m and not self.use_prior_position:
            raise OptionError("prior_position_std_m needs use_prior_position 1")
        for name in ("constant_camera_ids", "constant_rig_ids"):
            object.__setattr__(self, name, _ids(name, getattr(self, name)))
        check_range("random_seed", self.random_seed, -1, MAX_INT)
        check_range("num_threads", self.num_threads, -1, _MAX_THREADS)
        if self.num_threads == 0:
            raise OptionError("num_threads must be positive, or -1 for every core, not 0")
        if self.refine_intrinsics == 1 and self.method != "robust":
            raise OptionError(f"refine_intrinsics 1 needs method robust, not {self.method}")
        if self.use_gravity == 1 and self.method != "robust":
            raise OptionError(f"use_gravity needs method robust, not {self.method}")
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is bool and value not in (False, True):
                raise OptionError(f"{field.name} must be 0 or 1, not {value!r}")
            if field.type is Choice and value not in ("auto", False, True):
                raise OptionError(f"{field.name} must be auto, 0 or 1, not {value!r}")
            if field.name.startswith("adam_") and not value and self.method != "adam":
                raise OptionError(f"{field.name} only applies to method adam, not {self.method}")


def _check_positive(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0.0 < float(value) < math.inf:
        raise OptionError(f"{name} must be a positive number, not {value!r}")


def _deviations(given: Any) -> tuple[float, ...]:
    values = tuple(given) if isinstance(given, Iterable) else (given,)
    if len(values) not in (0, 3):
        raise OptionError(f"prior_position_std_m must be three numbers, not {given!r}")
    for value in values:
        _check_positive("each of prior_position_std_m", value)
    return tuple(map(float, values))


def _ids(name: str, given: Any) -> tuple[int, ...]:
    """From any collection, since a report stores a list."""
    if not isinstance(given, Iterable):
        raise OptionError(f"{name} must be a tuple of ids, not {given!r}")
    ids = tuple(given)
    for each in ids:
        check_range(f"each of {name}", each, 0, _MAX_ID)
    return tuple(map(int, ids))


def check_choice(name: str, value: object, choices: Any) -> None:
    """Refuse a value that is not in the `Literal` type `choices`."""
    if value not in get_args(choices):
        raise OptionError(f"{name} must be one of {', '.join(get_args(choices))}, not {value!r}")


def check_range(name: str, value: object, low: int, high: int) -> None:
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        raise OptionError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
