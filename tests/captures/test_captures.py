from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from scenes import sql

from benchmarks.captures import false_matches, odd_pairs, subsets, synthetic
from benchmarks.captures.capture import make_camera
from benchmarks.captures.capture_files import read_capture, write_capture
from benchmarks.captures.kinds import KINDS, make_capture, recipes
from roba_colmap.io.model import CAMERA, Rig


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    """Verified, with no false pair, and with most pairs tried in vain."""
    capture = synthetic.repeated_bay(np.random.default_rng(0), share=0.0).select(range(0, 24, 2))
    return read_capture(write_capture(tmp_path_factory.mktemp("walk"), capture))


def false_share(capture, key):
    """Of a pair's inliers, by the true poses."""
    first, second = (capture.photos[index] for index in key)
    rays = [
        photo.camera.cam_ray_from_img(photo.keypoints[column]) @ photo.cam_from_world
        for photo, column in zip((first, second), capture.pairs[key].inliers.T, strict=True)
    ]
    normals = np.cross(second.centre - first.centre, rays[0])
    sines = np.sum(normals * rays[1], axis=1) / np.linalg.norm(normals, axis=1)
    return np.mean(abs(sines) > 0.005)


def verified(capture):
    return [key for key, pair in capture.pairs.items() if len(pair.inliers)]


def test_every_tried_pair_is_recorded_and_the_verified_ones_are_true(walk, tmp_path):
    database = write_capture(tmp_path, walk) / "database.db"
    for table in ("matches", "two_view_geometries"):
        ((count, num_empty),) = sql(database, f"SELECT count(*), sum(rows = 0) FROM {table}")
        assert count == 66 and 20 < num_empty < 55
    assert max(false_share(walk, key) for key in verified(walk)) < 0.1
    assert len(walk.pairs[0, 1].matches) > len(walk.pairs[0, 1].inliers)
    with pytest.raises(FileExistsError):
        write_capture(tmp_path, walk)


def test_shuffling_changes_only_names_and_ids(rng, walk, tmp_path):
    mixed = read_capture(write_capture(tmp_path, subsets.shuffle(rng, walk)))
    order = np.argsort([photo.centre[0] for photo in mixed.photos])
    assert order.tolist() != sorted(order)
    restored = mixed.select(order)
    assert restored.pairs.keys() == walk.pairs.keys()
    for key in verified(walk):
        before = walk.pairs[key]
        after = restored.pairs[key]
        assert np.array_equal(before.matches, after.matches)
        assert np.array_equal(before.inliers, after.inliers)
        assert np.allclose(before.geometry.F, after.geometry.F)
    i, j = next(key for key in verified(mixed) if order.tolist().index(key[0]) == 1)
    ends = zip((i, j), mixed.pairs[i, j].inliers.T, strict=True)
    points = [mixed.photos[index].keypoints[column] for index, column in ends]
    errors = pycolmap.compute_squared_sampson_error(*points, mixed.pairs[i, j].geometry.F)
    assert np.median(errors) < 1


def test_thinning_keeps_a_rigs_frames_whole(rng, walk, tmp_path):
    photos = [
        replace(photo, camera=make_camera(1920, 1080, 1500.0, 1 + i % 2), frame_id=1 + i // 2)
        for i, photo in enumerate(walk.photos)
    ]
    mount = pycolmap.Rigid3d(pycolmap.Rotation3d(), [-1.6, 0, 0])
    stereo = replace(walk, photos=photos, rigs={1: Rig((CAMERA, 1), {(CAMERA, 2): mount})})
    thinned = subsets.shuffle(rng, subsets.thin_images(rng, stereo))
    read = read_capture(write_capture(tmp_path, thinned))
    assert np.bincount([photo.frame_id for photo in read.photos]).tolist() == [0, 2, 2, 2, 2, 2]
    assert read.rigs[1].sensor_from_rig[CAMERA, 2].translation[0] == -1.6


def test_thinning_tracks_meets_its_budget_and_keeps_the_chain(rng, walk):
    total = sum(len(pair.inliers) for pair in walk.pairs.values())
    half = subsets.thin_tracks(rng, walk, num_matches=total // 2)
    assert sum(len(pair.inliers) for pair in half.pairs.values()) == pytest.approx(total / 2, 0.15)
    bare = subsets.thin_tracks(rng, walk, num_matches=0)
    assert all(len(bare.pairs[i, i + 1].inliers) >= 40 for i in range(11))


@pytest.mark.parametrize("make", [false_matches.shared_poster, false_matches.look_alikes])
def test_a_few_verified_pairs_join_unrelated_scenes(rng, walk, tmp_path, make):
    both = read_capture(write_capture(tmp_path, make(rng, walk, walk, num_pairs=2)))
    assert len(both.pairs) == 24 * 23 / 2
    assert sum(i < 12 <= j for i, j in verified(both)) == 2


def test_an_overlay_verifies_pairs_that_share_nothing(rng, walk, tmp_path):
    capture = false_matches.overlay(rng, walk.select([0, 11]))
    assert not verified(walk.select([0, 11]))
    assert verified(read_capture(write_capture(tmp_path, capture))) == [(0, 1)]


def test_twins_match_across_the_building(rng):
    for share, expected in ((0.0, False), (0.4, True)):
        capture = synthetic.twin_facades(rng, num_images=12, share=share)
        assert any(len(capture.pairs[i, i + 6].matches) > 50 for i in range(6)) == expected


def test_odd_pairs(rng, walk):
    pairwise = odd_pairs.pairwise_keypoints(rng, walk)
    uses = [
        (index, keypoint)
        for key, pair in pairwise.pairs.items()
        for index, column in zip(key, pair.matches.T, strict=True)
        for keypoint in column
    ]
    assert len(uses) == len(set(uses)) and false_share(pairwise, (3, 4)) < 0.1
    unverified = odd_pairs.unverified(rng, walk, wrong_share=0.25)
    assert 0.2 < false_share(replace(unverified, photos=walk.photos), (3, 4)) < 0.35
    copies = odd_pairs.duplicates(rng, walk, num_copies=3, period=4)
    assert len(copies.photos) == 18 and len(copies.pairs) == 18 * 17 / 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_seed_decides_a_kinds_captures(walk, kind):
    scenes = dict.fromkeys("pqrs", walk)

    def fingerprint(seed):
        capture = make_capture(recipes(kind, seed, scenes)[0], scenes)
        assert verified(capture)
        photos = [(photo.name, photo.keypoints.sum()) for photo in capture.photos]
        return photos, [pair.matches.tobytes() for pair in capture.pairs.values()]

    first = fingerprint(0)
    assert fingerprint(0) == first
    # A walk this short has few subsets, so two seeds may draw the same.
    assert any(fingerprint(seed) != first for seed in range(1, 10))


@pytest.mark.parametrize("kind", ["thinned-images", "dropped-pairs", "shuffled"])
def test_a_seed_takes_every_scene(walk, kind):
    made = recipes(kind, 4, dict.fromkeys("pqr", walk))
    assert [recipe.scenes for recipe in made] == [("p",), ("q",), ("r",)]
