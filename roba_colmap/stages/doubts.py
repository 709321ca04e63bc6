"""Which images and pairs a result doubts, and the warnings that name them."""

import numpy as np

from ..evaluation.report import PairRejection, RejectedPair
from ..support.messages import listing, warn
from .read import Scene
from .refine import Solution


def find_doubtful_images(scene: Scene, solution: Solution, written: np.ndarray) -> np.ndarray:
    return written & solution.refinement.estimate.undecided


def rejected_pairs(scene: Scene, solution: Solution) -> list[RejectedPair]:
    estimate = solution.refinement.estimate
    graph = estimate.graph
    names = scene.names
    misfits = ~estimate.consistent
    rejections: list[tuple[PairRejection, np.ndarray, np.ndarray]] = [*graph.rejections]
    rejections.append(("inconsistent", graph.pairs[misfits], graph.num_matches[misfits]))
    return [
        RejectedPair(names[first], names[second], reason, count)
        for reason, pairs, counts in rejections
        for (first, second), count in zip(pairs.tolist(), counts.tolist(), strict=True)
    ]
