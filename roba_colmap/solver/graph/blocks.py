"""The parameter blocks of a view graph: the rotations of its frames, and its cameras' lenses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import tuning
from ..linalg.rotations import exp
from ..problem.parameters import Block
from .view_graph import ViewGraph


@dataclass(frozen=True)
class Rotations(Block):
    """A step δ is in the world frame: `rig_from_world ← rig_from_world Exp(δ)`."""

    rig_from_world: np.ndarray  # (frames, 3, 3)
    free: np.ndarray

    @staticmethod
    def of(rig_from_world: np.ndarray, *, free: bool = True) -> Rotations:
        return Rotations(rig_from_world, np.full((len(rig_from_world), 3), free))

    def plus(self, step: np.ndarray) -> Rotations:
        return replace(self, rig_from_world=self.rig_from_world @ exp(step))


@dataclass(frozen=True)
class Intrinsics(Block):
    """How far each camera's lens differs from the declared one, in log focal length, k1 and k2."""

    declared: ViewGraph  # Only its images, lenses and bearings matter.
    changes: np.ndarray  # (cameras, 3)
    free: np.ndarray

    @staticmethod
    def of(graph: ViewGraph) -> Intrinsics:
        """The graph's own lenses, all fixed."""
        shape = graph.lenses.params.shape
        return Intrinsics(graph, np.zeros(shape), np.zeros(shape, bool))

    @cached_property
    def graph(self) -> ViewGraph:
        """The declared graph, seen through the changed lenses."""
        if not self.changes.any():
            return self.declared
        params = self.declared.lenses.params + self.changes
        params[:, 0] = self.declared.lenses.params[:, 0] * np.exp(self.changes[:, 0])
        return self.declared.with_lens_params(params)

    def applied_to(self, graph: ViewGraph) -> ViewGraph:
        """Give these lenses to any selection of the declared graph's pairs."""
        if graph.bearings is self.graph.bearings:
            return graph
        return replace(graph, lenses=self.graph.lenses, bearings=self.graph.bearings)

    def freeing(self, free: np.ndarray) -> Intrinsics:
        """Free these parameters, and give all others their declared values back."""
        if np.array_equal(free, self.free):
            return self
        return Intrinsics(self.declared, self.changes * free, free)

    def plus(self, step: np.ndarray) -> Intrinsics:
        return replace(self, changes=self.changes + step)

    def frames(self) -> np.ndarray:
        cameras = self.declared.camera_of_image
        frames = self.declared.frame_of_image
        owner = np.full(len(self.free), -1)
        owner[cameras] = frames
        owner[cameras[owner[cameras] != frames]] = -1
        return owner

    def step_share(self, step: np.ndarray) -> float:
        """A few lenses must not hold up the rest, so `constrained` cuts the largest tenth alone."""
        size = np.quantile(np.abs(step).max(axis=1), 0.9, method="higher")
        return float(tuning.MAX_LENS_STEP / max(size, tuning.MAX_LENS_STEP))

    def constrained(self, step: np.ndarray) -> np.ndarray:
        step = np.clip(step, -tuning.MAX_LENS_STEP, tuning.MAX_LENS_STEP)
        limit = tuning.MAX_LENS_CHANGE
        return np.clip(step, -limit - self.changes, limit - self.changes)
