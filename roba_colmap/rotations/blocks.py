"""The parameter blocks of a view graph: its frames' rotations, and its cameras' calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.rotations import exp
from ..optim.parameters import Block
from ..scene.lenses import LENS, MOUNT, PRINCIPAL_POINT
from ..scene.view_graph import ViewGraph

# The linearisation holds for a step up to this size.
_MAX_CALIBRATION_STEP = 0.2
# No real camera is further than this from its guess.
_MAX_CALIBRATION_CHANGE = np.array([np.log(30.0), *np.ones(7)])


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
class Calibration(Block):
    """How far each camera's calibration differs from the declared one. See `lenses.py`."""

    declared: ViewGraph  # Only its images, cameras and bearings matter.
    changes: np.ndarray  # (cameras, 8)
    free: np.ndarray

    @staticmethod
    def of(graph: ViewGraph) -> Calibration:
        """The graph's own, all fixed."""
        shape = graph.lenses.refinable.shape
        return Calibration(graph, np.zeros(shape), np.zeros(shape, bool))

    @cached_property
    def graph(self) -> ViewGraph:
        """The declared graph, seen through the changed cameras."""
        graph = self.declared
        if self.changes[:, ~MOUNT].any():
            lenses = graph.lenses
            params = lenses.params + self.changes[:, LENS]
            params[:, 0] = lenses.params[:, 0] * np.exp(self.changes[:, 0])
            shift_px = lenses.shift_px + params[:, :1] * self.changes[:, PRINCIPAL_POINT]
            graph = graph.with_lenses(replace(lenses, params=params, shift_px=shift_px))
        if self.changes[:, MOUNT].any():
            turns = exp(self.changes[:, MOUNT])[graph.camera_of_image]
            graph = replace(graph, cam_from_rig=turns @ graph.cam_from_rig)
        return graph

    def applied_to(self, graph: ViewGraph) -> ViewGraph:
        """Give these cameras to any selection of the declared graph's pairs."""
        own = self.graph
        if graph.lenses is own.lenses and graph.cam_from_rig is own.cam_from_rig:
            return graph
        return replace(
            graph,
            bearings=own.bearings,
            camera_of_image=own.camera_of_image,
            lenses=own.lenses,
            cam_from_rig=own.cam_from_rig,
        )

    def freeing(self, free: np.ndarray) -> Calibration:
        """Free these parameters, and give all others their declared values back."""
        if np.array_equal(free, self.free):
            return self
        return Calibration(self.declared, self.changes * free, free)

    def plus(self, step: np.ndarray) -> Calibration:
        changes = self.changes + step
        changes[:, PRINCIPAL_POINT] *= np.exp(-step[:, :1])  # Its unit is the new focal length.
        return replace(self, changes=changes)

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
        return float(_MAX_CALIBRATION_STEP / max(size, _MAX_CALIBRATION_STEP))

    def constrained(self, step: np.ndarray) -> np.ndarray:
        step = np.clip(step, -_MAX_CALIBRATION_STEP, _MAX_CALIBRATION_STEP)
        limit = _MAX_CALIBRATION_CHANGE
        return np.clip(step, -limit - self.changes, limit - self.changes)
