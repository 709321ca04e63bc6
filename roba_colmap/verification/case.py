"""What the checks are given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linalg.poses import Poses
from ..scene.constraints import Constraints
from ..scene.diagnostics import Result
from ..scene.reconstruction import Reconstruction
from ..scene.verdicts import Doubts
from ..scene.view_graph import ViewGraph
from ..structure.rigidity import Rigidity, measure_rigidity

CopySolver = Callable[[ViewGraph, Reconstruction, Constraints], Result | None]

# A start with a focal length that is off by less ends in the same minimum.
_MIN_FOCAL_CHANGE = 0.03
# One that is off by more was no better than a guess.
_FAR_FOCAL_CHANGE = 0.1


class Problem(NamedTuple):
    """All that is known before any pose is, and the means to solve it."""

    graph: ViewGraph  # As it was read.
    declared: Reconstruction  # It has only cameras and rigs.
    constraints: Constraints
    # The default method from nothing, without bundle adjustment. None if it finds no model.
    solve: CopySolver
    rerun: CopySolver  # The same for pairs that a result rests on, which it need not question.
    has_centres: bool  # Whether those go on to the positions.
    is_restarted: np.ndarray | bool = False  # (cameras,) a try has replaced its focal length.

    def found_focal_lengths_px(self, result: Result) -> np.ndarray:
        """(cameras,) of the declared ones, as the largest model has them."""
        cameras = result.models[0].cameras[: len(self.declared.cameras)]
        return np.array([camera.lens.params[0] for camera in cameras])

    def open_focal_lengths_px(self, result: Result) -> np.ndarray:
        """Those of them that were declared with a guess, or no better, and NaN for the others."""
        found_px = self.found_focal_lengths_px(result)
        is_guess = self.graph.lenses.guessed & result.graph.lenses.refinable[: len(found_px), 0]
        is_far = self._focal_changes(found_px) > _FAR_FOCAL_CHANGE
        return np.where(is_guess | is_far | self.is_restarted, found_px, np.nan)

    def is_other_start(self, focal_px: np.ndarray) -> bool:
        return bool(np.any(self._focal_changes(focal_px) > _MIN_FOCAL_CHANGE))

    def with_focal_lengths(self, focal_px: np.ndarray) -> Problem | None:
        """None unless one of these (cameras,) values is another start. NaN changes nothing."""
        is_new = self._focal_changes(focal_px) > _MIN_FOCAL_CHANGE
        if not is_new.any():
            return None
        cameras = list(self.declared.cameras)
        for index in np.flatnonzero(is_new).tolist():
            lens = cameras[index].lens
            lens = lens._replace(params=np.r_[focal_px[index], lens.params[1:]])
            cameras[index] = cameras[index].with_lens(lens, np.zeros(2))
        return self._replace(
            graph=self.graph.with_cameras(cameras),
            declared=replace(self.declared, cameras=cameras),
            is_restarted=self.is_restarted | is_new,
        )

    def _focal_changes(self, focal_px: np.ndarray) -> np.ndarray:
        return np.abs(np.log(focal_px / self.graph.lenses.params[:, 0]))


class Judgement(NamedTuple):
    doubts: Doubts
    turns_deg: np.ndarray  # (images,) how far other solutions turn each, or NaN.
    better_poses: Poses | None = None  # Of the images: where the wrong ones belong, or NaN.
    unsettled: np.ndarray | bool = False  # (images,): a second opinion has no firm place for it.
    is_far_off: bool = False  # A wrong image is further off than errors of our own would explain.


@dataclass(frozen=True)
class Case:
    """One model, and the matches that speak for or against it."""

    model: Reconstruction
    matched: ViewGraph  # All pairs, as they were read.
    fitted: ViewGraph  # Those that the solver kept, through the model's cameras.

    @cached_property
    def own(self) -> ViewGraph:
        """The fitted pairs of this model."""
        return self.fitted.select(self.model.registered[self.fitted.pairs].all(axis=1))

    @cached_property
    def rigidity(self) -> Rigidity:
        return measure_rigidity(self.model, self.own.pairs)
