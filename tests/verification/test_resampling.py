"""The smaller copies of a job, from which it is solved again."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import graph_of, make_camera, make_scene

from roba_colmap.io.conversion import reconstruction_of
from roba_colmap.io.simulated import SimulatedPair, truth
from roba_colmap.scene.constraints import Constraints
from roba_colmap.verification.resampling import NUM_FOLDS, Resampler

SCENE = make_scene(camera=4 * [make_camera()] + 4 * [make_camera(focal=700.0, camera_id=2)])
ORDER = np.array([5, 2, 7, 0, 3, 6, 1, 4])


def in_order(scene, order):
    new = np.argsort(order)
    pairs = [
        SimulatedPair(new[i], new[j], matches[::-1])
        if new[i] < new[j]
        else SimulatedPair(new[j], new[i], matches[::-1, ::-1])
        for i, j, matches, *_ in scene.pairs
    ]
    return replace(
        scene,
        cameras=[scene.cameras[image] for image in order],
        keypoints=[scene.keypoints[image] for image in order],
        pairs=sorted(pairs, key=lambda pair: pair[:2]),
    )


def resampler_of(scene, **constraints):
    model = reconstruction_of(truth(scene)).unposed()
    return Resampler.of(graph_of(scene), model, Constraints(**constraints), 2)


def keypoints_in(graph):
    return {(image, *xy) for image, pixels in enumerate(graph.keypoints) for xy in pixels.tolist()}


@pytest.mark.parametrize("left_out", [None, 1])
def test_a_shuffled_job_has_the_same_copy(left_out):
    first, second = resampler_of(SCENE), resampler_of(in_order(SCENE, ORDER))
    assert np.array_equal(first.restored(np.arange(8))[ORDER], second.restored(np.arange(8)))
    copies = first.sample(50, left_out), second.sample(50, left_out)
    assert 0 < copies[0].total_matches < graph_of(SCENE).total_matches / 2
    assert copies[0].capture_order is None
    for name in ("pairs", "matches", "match_ranges", "bearings", "camera_of_image"):
        assert np.array_equal(*(getattr(copy, name) for copy in copies)), name


def test_each_track_is_left_out_of_one_copy():
    resampler = resampler_of(SCENE)
    whole = keypoints_in(resampler.sample(1000))
    missing = [whole - keypoints_in(resampler.sample(1000, fold)) for fold in range(NUM_FOLDS)]
    assert set().union(*missing) == whole and sum(map(len, missing)) == len(whole)
    assert min(map(len, missing)) > 0.2 * len(whole)


@pytest.mark.parametrize("constant", [0, 1])
def test_gravity_and_constant_cameras_follow_their_images(constant):
    gravity = SCENE.cam_from_world[:, :, 1]
    resampler = resampler_of(SCENE, gravity=gravity, constant_cameras=np.arange(2) == constant)
    copied = resampler.constraints
    assert np.array_equal(resampler.restored(copied.gravity), gravity)
    is_constant = resampler.restored(copied.constant_cameras[resampler.model.camera_of_image])
    assert np.array_equal(is_constant, np.arange(8) // 4 == constant)
