"""Bundle adjustment gets its points at the minimum of its own loss."""

import numpy as np
import pycolmap
import pytest
from scenes import make_camera, make_scene, refine, save

from roba_colmap.io.conversion import reconstruction_of
from roba_colmap.io.model_folder import read_model
from roba_colmap.io.pycolmap_objects import from_reconstruction, to_reconstruction
from roba_colmap.structure.point_fit import with_points_at_minimum


def huber_cost(model, scale_px):
    errors = model.errors_px / scale_px
    return np.sum(np.where(errors < 1, errors**2, 2 * errors - 1))


def adjusted_by_colmap(model, scale_px):
    reconstruction = to_reconstruction(model)
    options = pycolmap.BundleAdjustmentOptions(print_summary=False)
    options.refine_focal_length = options.refine_extra_params = False
    options.refine_rig_from_world = False
    options.ceres.loss_function_type = pycolmap.LossFunctionType.HUBER
    options.ceres.loss_function_scale = scale_px
    config = pycolmap.BundleAdjustmentConfig()
    for image_id in model.images:
        config.add_image(image_id)
    pycolmap.create_default_bundle_adjuster(options, config, reconstruction).solve()
    return from_reconstruction(reconstruction)


@pytest.mark.parametrize(("extra", "scale_px"), [((0.0,), 0.25), ((-0.15,), 0.5)])
def test_the_points_reach_colmaps_minimum(extra, scale_px, tmp_path):
    scene = make_scene(count=4, camera=make_camera("SIMPLE_RADIAL", extra=extra), noise_px=1.2)
    refine(save(scene, tmp_path), stop_after="triangulation")
    model = read_model(tmp_path / "out")
    least = huber_cost(reconstruction_of(adjusted_by_colmap(model, scale_px)), scale_px)
    model = reconstruction_of(model)
    excess = huber_cost(with_points_at_minimum(model, scale_px), scale_px) - least
    assert abs(excess) < 0.05 * (huber_cost(model, scale_px) - least)
