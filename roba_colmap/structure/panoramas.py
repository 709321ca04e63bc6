"""Components that were taken from one place. They have rotations, but no points."""

from dataclasses import replace

import numpy as np

from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from ..support.messages import warn
from .rigs import with_all_offsets


def panoramic_frames(graph: ViewGraph, unmoved: np.ndarray | bool = False) -> np.ndarray:
    """(frames,) bool: their component has pairs, but only pure rotations and those in the mask."""
    component = graph.component_of_frame
    of_pair = component[graph.frame_pairs[:, 0]]
    moving = of_pair[~(graph.fitted.is_pure_rotation | unmoved)]
    return np.isin(component, of_pair) & ~np.isin(component, moving)


def at_origin(model: Reconstruction, panoramic: np.ndarray) -> Reconstruction:
    """The frames in this mask that have no position get that of the world's origin."""
    if count := np.count_nonzero(panoramic[model.frame_of_image]):
        warn(
            f"no points were triangulated, as {count} images are a panorama, taken from one place; "
            "they get no position"
        )
    unknown = panoramic & np.isnan(model.origins[:, 0])
    if not unknown.any():
        return model
    return replace(with_all_offsets(model), origins=np.where(unknown[:, None], 0.0, model.origins))
