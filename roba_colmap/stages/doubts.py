"""Which images and pairs a result doubts, and the warnings that name them."""

import numpy as np

from ..evaluation.report import PairRejection, RejectedPair
from ..solver import tuning
from ..support.messages import listing, warn
from .read import Scene
from .refine import Solution

_MAX_BRIDGES_NAMED = 3


def find_doubtful_images(
    scene: Scene, solution: Solution, untied: np.ndarray | bool, written: np.ndarray
) -> np.ndarray:
    """(images,) bool, with a warning for each cause. No points tie the `untied` to the rest."""
    found = solution.assessment
    causes = {
        "the scene seems to repeat itself, and another way of joining them fits about as well; "
        "add photographs that show the repeated parts together with their surroundings": (
            solution.refinement.estimate.undecided
        ),
        "few matches hold them, or no third view confirms those; add photographs in between": (
            untied | found.unconfirmed
        ),
        "most of their matches do not fit them": found.contradicts,
        "their camera is not as declared, and the matches hardly tell how; check the database": (
            _with_uncertain_cameras(solution)
        ),
    }
    doubtful = np.zeros(len(written), bool)
    for cause, images in causes.items():
        if np.any(new := written & images & ~doubtful):
            names = np.array(scene.names, object)[new].tolist()
            warn(f"the poses of {listing(names)} are doubtful: {cause}")
            doubtful |= new
    return doubtful


def _with_uncertain_cameras(solution: Solution) -> np.ndarray:
    """(images,) bool. In an uncertain result, a wrong explanation of a camera can fit as well."""
    images = np.zeros(solution.graph.num_images, bool)
    if solution.assessment.typical_uncertainty_deg > tuning.DOUBTFUL_DEG:
        for finding in solution.refinement.estimate.findings:
            images |= finding.images & (finding.fault != "lens" and finding.evidence == "held_out")
    return images


def rejected_pairs(scene: Scene, solution: Solution) -> list[RejectedPair]:
    """In the order of the checks."""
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


def warn_of_open_gaps(scene: Scene, solution: Solution) -> None:
    """Name the best rejected pair between any two parts that are now apart."""
    estimate = solution.refinement.estimate
    graph = estimate.graph
    # More photographs would not join what the position priors put far apart.
    bridges = [each for each in graph.rejections if each.reason not in ("static", "distant")]
    if not bridges:
        return
    pairs = np.concatenate([each.pairs for each in bridges])
    counts = np.concatenate([each.num_matches for each in bridges])
    order = np.argsort(-counts, kind="stable")
    parts = np.sort(estimate.component_of_frame[graph.frame_of_image[pairs[order]]], axis=1)
    best = np.sort(np.unique(parts, axis=0, return_index=True)[1])
    gaps = order[best[parts[best, 0] != parts[best, 1]]]
    outcome = "keep the poses that they were given" if scene.keeps_world_frame else "stay apart"
    for pair in gaps[:_MAX_BRIDGES_NAMED]:
        first, second = (scene.names[image] for image in pairs[pair])
        warn(
            f"nothing confirms the {counts[pair]} matches of {first} and {second}, so their two "
            f"parts {outcome}; photographs taken between these two would close the gap"
        )
    if len(gaps) > _MAX_BRIDGES_NAMED:
        warn(f"rejected_pairs in the report has {len(gaps) - _MAX_BRIDGES_NAMED} more such gaps")
