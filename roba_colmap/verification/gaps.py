"""Gaps between parts of a capture, which more photographs would close."""

import numpy as np

from ..scene.constraints import Constraints
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from ..support.messages import warn

_MAX_BRIDGES_NAMED = 3


def warn_of_open_gaps(graph: ViewGraph, largest: Reconstruction, constraints: Constraints) -> None:
    """Name the best rejected pair between any two parts that are now apart."""
    # More photographs would not join what the position priors put far apart.
    bridges = [each for each in graph.rejections if each.reason in ("contradicted", "unconfirmed")]
    if not bridges:
        return
    pairs = np.concatenate([each.pairs for each in bridges])
    counts = np.concatenate([each.num_matches for each in bridges])
    order = np.argsort(-counts, kind="stable")
    parts = np.sort(graph.component_of_frame[graph.frame_of_image[pairs[order]]], axis=1)
    best = np.sort(np.unique(parts, axis=0, return_index=True)[1])
    gaps = order[best[parts[best, 0] != parts[best, 1]]]
    if not constraints.start:  # Resection may have closed one.
        gaps = gaps[~largest.registered[pairs[gaps]].all(axis=1)]
    outcome = "keep the poses that they were given" if constraints.start else "stay apart"
    for pair in gaps[:_MAX_BRIDGES_NAMED]:
        first, second = (largest.names[image] for image in pairs[pair])
        warn(
            f"nothing confirms the {counts[pair]} matches of {first} and {second}, so their two "
            f"parts {outcome}; photographs taken between these two would close the gap"
        )
    if len(gaps) > _MAX_BRIDGES_NAMED:
        warn(f"rejected_pairs in the report has {len(gaps) - _MAX_BRIDGES_NAMED} more such gaps")
