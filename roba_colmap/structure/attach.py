"""Move the poses of a new solution onto those that some of its frames already have.

The two solutions drift apart, so no one similarity fits everywhere. Each run of new frames gets
the similarity of the old frames around it, and what that leaves is spread smoothly over the run.
"""

import numpy as np
from scipy.sparse import csgraph, linalg

from ..linalg.graphs import adjacency, connected_components, group_indices
from ..linalg.poses import Poses, fit_poses
from ..linalg.rotations import exp, log

# Fewer old frames around some new ones give a worse scale than the whole model does.
_MIN_FRAMES_FOR_SCALE = 5


def attach(new: Poses, old: Poses, is_old: np.ndarray, links: np.ndarray) -> Poses:
    """All frames in the old world frame. `links` is (n, 2) frames that see common points.

    `new` must already be aligned to `old` as a whole. Only the frames in `is_old` count in `old`.
    """
    count = len(is_old)
    edges = adjacency(count, links)
    edges = ((edges + edges.T) > 0).astype(float)
    laplacian = csgraph.laplacian(edges).tocsr()
    result = Poses(old.rig_from_world.copy(), old.centres.copy())
    fresh = np.flatnonzero(~is_old)
    if not len(fresh):
        return result
    run = connected_components(count, links[~is_old[links].any(axis=1)])[fresh]
    for members in group_indices(np.unique(run, return_inverse=True)[1]):
        frames = fresh[members]
        border = np.unique(edges[frames].indices)
        border = border[is_old[border]]
        own = new.select(frames)
        if len(border):
            near = np.union1d(border, edges[border].indices)
            near = near[is_old[near]]
            rescale = len(near) >= _MIN_FRAMES_FOR_SCALE
            fit = fit_poses(new.select(near), old.select(near), rescale=rescale)
            edge = new.select(border).moved(fit)
            turns = log(edge.rig_from_world.mT @ old.rig_from_world[border])
            gaps = np.column_stack([turns, old.centres[border] - edge.centres])
            rows = laplacian[frames]
            spread = linalg.splu(rows[:, frames].tocsc()).solve(-rows[:, border] @ gaps)
            own = own.moved(fit)
            own = Poses(own.rig_from_world @ exp(spread[:, :3]), own.centres + spread[:, 3:])
        result.rig_from_world[frames], result.centres[frames] = own
    return result
