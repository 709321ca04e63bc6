"""Cameras that were declared alike start as one, and part only where unseen matches ask for it.

Without EXIF, COLMAP gives each frame a guessed camera of its own. On a forward path their focal
lengths would trade against the steps.
"""

from dataclasses import replace

import numpy as np

from ..rotations.blocks import Calibration
from ..rotations.estimate import Estimate
from ..scene.view_graph import ViewGraph


def tied(graph: ViewGraph, first_twin: np.ndarray) -> ViewGraph:
    """Each image takes the (cameras,) first twin of its camera. The others stay, idle."""
    is_first = first_twin == np.arange(len(first_twin))
    if is_first.all():
        return graph
    lenses = graph.lenses
    in_use = {
        name: (getattr(lenses, name).T & is_first).T
        for name in ("exists", "refinable", "forced", "replaceable", "splittable")
    }
    camera_of_image = first_twin[graph.camera_of_image].astype(np.int32)
    return replace(graph, camera_of_image=camera_of_image, lenses=replace(lenses, **in_use))


def untied(estimate: Estimate, graph: ViewGraph, first_twin: np.ndarray) -> Estimate:
    """Each twin gets its own image of this graph back, with the calibration found for that."""
    was_tied = (np.bincount(first_twin)[first_twin] > 1)[graph.camera_of_image]
    if not was_tied.any():
        return estimate
    calibration = estimate.calibration
    found = calibration.declared.camera_of_image
    count = len(first_twin)
    split_off = np.unique(found[~was_tied & (found >= count)])
    taken = np.r_[np.arange(count), split_off]
    camera_of_image = np.where(was_tied, graph.camera_of_image, np.searchsorted(taken, found))
    taken[camera_of_image[was_tied]] = found[was_tied]
    lenses = calibration.declared.lenses.take(taken)
    lenses.source[:count] = np.arange(count)
    declared = replace(
        calibration.declared, camera_of_image=camera_of_image.astype(np.int32), lenses=lenses
    )
    # To the user, twins that have parted are the cameras that were declared.
    findings = (
        replace(each, fault="lens")
        if each.fault == "zoom" and was_tied[each.images].all()
        else each
        for each in estimate.findings
    )
    estimate = replace(estimate, findings=tuple(findings))
    return estimate.with_calibration(
        Calibration(declared, calibration.changes[taken], calibration.free[taken])
    )
