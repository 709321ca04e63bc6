"""What added images did to the old ones."""

import numpy as np

from ..scene.constraints import Constraints
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from ..support.messages import listing, warn

# A warning says if the old centres move by more than this share of their spread.
_MAX_MOVED_SHARE = 0.01


def warn_of_additions(graph: ViewGraph, model: Reconstruction, constraints: Constraints) -> None:
    old = constraints.continued
    if old is None:
        return
    if old.registered.all():
        warn(f"{graph.label} has no images to add; extract and match the new ones into it first")
    if constraints.priors is None:
        _warn_of_moves(model, old)


def _warn_of_moves(model: Reconstruction, old: Reconstruction) -> None:
    steps = np.linalg.norm(model.centres - old.centres, axis=1)
    spread = np.linalg.norm(np.nanstd(old.origins, axis=0))
    if spread and (names := model.names_of(steps > _MAX_MOVED_SHARE * spread)):
        warn(
            f"{len(names)} old images moved by up to {np.nanmax(steps) / spread:.1%} of the "
            f"model's spread to fit the new matches: {listing(names)}; "
            "--fix_existing_frames 1 keeps them"
        )
