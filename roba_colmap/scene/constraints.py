"""What is known from outside the matches. The uses of the pipeline differ only in this."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ..options import MAX_INT, check_range
from .priors import Priors
from .reconstruction import Reconstruction


class Hold(Enum):
    """How firmly a given model holds. The result keeps its images, points and world frame."""

    START = auto()  # Its poses are refined, and its cameras trusted. It has all images.
    GUIDE = auto()  # All images are solved anew, and the result is fitted to it.
    FIXED = auto()  # Likewise, but its poses and cameras stay exactly.
    FRAME = auto()  # Like GUIDE, but the matches overrule its poses and tracks.


@dataclass(frozen=True)
class ModelLimits:
    """Which of the models that the matches form are wanted."""

    min_model_size: int = 0  # In images.
    max_num_models: int | None = None

    def __post_init__(self) -> None:
        check_range("min_model_size", self.min_model_size, 0, MAX_INT)
        if self.max_num_models is not None:
            check_range("max_num_models", self.max_num_models, 1, MAX_INT)


@dataclass(frozen=True)
class Constraints:
    given: Reconstruction | None = None
    hold: Hold = Hold.START
    given_label: str = ""  # What messages call that model.
    other_parts: tuple[Reconstruction, ...] = ()  # Further given models, each in its own frame.
    # (images,) bool: the matches cannot judge its given pose, so that stays.
    undecided: np.ndarray | bool = False
    # These two are (cameras,) bool: the given model has it, and the options hold its intrinsics.
    given_cameras: np.ndarray | bool = False
    constant_cameras: np.ndarray | bool = False
    constant_rigs: tuple[int, ...] = ()  # As in `Rigs.rig_of_mount`: their given mounts stay.
    freed: np.ndarray | bool = False  # (8,) bool: a second try forces these, if the options allow.
    gravity: np.ndarray | None = None  # (images, 3) unit vectors down, in the camera; or NaN.
    priors: Priors | None = None
    joining_priors: Priors | None = None  # These only place what no pair joins.
    origin_wgs84: np.ndarray | None = None  # (3,) if the given model is in east, north and up.
    limits: ModelLimits = ModelLimits()
    omits_guesses: bool = False  # Whether the few images that hang on a model by a guess go.
    # (images,) bool: a second try places these against the others' points, and not by their pairs.
    resected: np.ndarray | None = None

    @property
    def start(self) -> Reconstruction | None:
        """The given model, if it is refined."""
        return self.given if self.hold is Hold.START else None

    @property
    def continued(self) -> Reconstruction | None:
        """The given model, if images are added to it."""
        return self.given if self.hold in (Hold.GUIDE, Hold.FIXED) else None

    @property
    def held_frames(self) -> np.ndarray | None:
        """(frames,) bool: those of a refined model that keep their poses, if any do."""
        if not (self.start and np.any(self.undecided)):
            return None
        return (
            self.start.rigs.any_in_frame(self.start.registered & self.undecided)
            & self.start.is_placed
        )

    @property
    def parts(self) -> tuple[Reconstruction, ...]:
        """All given models."""
        return () if self.given is None else (self.given, *self.other_parts)
