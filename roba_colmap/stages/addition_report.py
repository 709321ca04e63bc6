"""What the report says of added images, and the warnings that go with it."""

from dataclasses import replace

import numpy as np

from ..colmap.poses import frame_centres, frame_of_image
from ..colmap.reprojection import mean_error_px
from ..evaluation.report import Report
from ..io.model import Model
from ..solver import tuning
from ..support.messages import listing, warn
from .extend import fitting_observations, old_frames
from .read import Scene


def with_additions(report: Report, scene: Scene, model: Model) -> Report:
    """What the report says of images that the given model lacks. `model` is the first written."""
    if scene.existing is None:
        return replace(report, num_images_only_in_database=scene.num_images_only_in_database)
    old = scene.existing.model
    if len(scene.model.images) == len(old.images):
        warn(f"{scene.source} has no images to add; extract and match the new ones into it first")
    if scene.priors is None:
        _warn_of_moves(model, old)
    counts = fitting_observations(model)
    loose = {
        image.name
        for image, count in zip(model.images.values(), counts, strict=True)
        if image.frame_id not in old.frames
        and len(model.points)
        and count < tuning.MIN_ADDED_POINTS
    }
    if loose:
        warn(f"these new images are doubtful, as few of their points fit: {listing(sorted(loose))}")
    errors_px = replace(report.reprojection_error_px, before=mean_error_px(old))
    report = replace(report, reprojection_error_px=errors_px)
    images = [replace(i, doubtful=True) if i.name in loose else i for i in report.images]
    return replace(report, images=images, num_added_images=len(model.images) - len(old.images))


def of_given_images(report: Report, scene: Scene) -> Report:
    """Without the added images, which have no given pose to contradict."""
    if scene.existing is None:
        return report
    names = set(scene.existing.model.names.values())
    return replace(report, images=[image for image in report.images if image.name in names])


def _warn_of_moves(model: Model, old: Model) -> None:
    before = frame_centres(old)
    steps = np.linalg.norm(frame_centres(model)[old_frames(model, old)] - before, axis=1)
    spread = np.linalg.norm(before.std(axis=0))
    far = (steps > tuning.MAX_MOVED_SHARE * spread)[frame_of_image(old)]
    if spread and far.any():
        names = np.array(list(old.names.values()), object)[far].tolist()
        warn(
            f"{len(names)} old images moved by up to {steps.max() / spread:.1%} of the model's "
            f"spread to fit the new matches: {listing(names)}; --fix_existing_frames 1 keeps them"
        )
