"""What the checks are given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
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


class Problem(NamedTuple):
    """All that is known before any pose is, and the means to solve it."""

    graph: ViewGraph  # As it was read.
    declared: Reconstruction  # It has only cameras and rigs.
    constraints: Constraints
    # The default method from nothing, without bundle adjustment. None if it finds no model.
    solve: Callable[[ViewGraph, Reconstruction, Constraints], Result | None]
    has_centres: bool  # Whether that goes on to the positions.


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
