import json
from dataclasses import replace

import numpy as np
import pytest
from scenes import make_poses

from benchmarks.captures.capture import Capture, Photo, make_camera
from benchmarks.captures.capture_files import write_capture
from benchmarks.captures.judge import Outcome, count_images, judge
from roba_colmap import compare
from roba_colmap.linalg.rotations import exp

RIGHT = Outcome.RIGHT
FLAGGED = Outcome.FLAGGED
SILENT = Outcome.SILENTLY_WRONG


def ring(folder="", count=20):
    poses = zip(*make_poses(np.random.default_rng(0), "ring", count), strict=True)
    camera = make_camera(640, 480)
    return [
        Photo(f"{folder}{i}.jpg", camera, *pose, np.empty((0, 2))) for i, pose in enumerate(poses)
    ]


def turned(photos, angle_deg):
    turn = exp(np.radians([[0, angle_deg, 0]]))[0]
    return [replace(photo, cam_from_world=photo.cam_from_world @ turn) for photo in photos]


def scattered(photos, noise):
    rng = np.random.default_rng(1)
    return [replace(photo, centre=rng.normal(photo.centre, noise)) for photo in photos]


@pytest.fixture
def outcome(tmp_path_factory):
    def judged(truth, *models, doubtful=(), warnings=()):
        folder = write_capture(tmp_path_factory.mktemp("judged"), Capture(truth, {}))
        (folder / "out").mkdir()
        for number, photos in enumerate(models):
            written = write_capture(folder / f"model{number}", Capture(photos, {}))
            (written / "reference").rename(folder / "out" / str(number))
        if doubtful or warnings:
            images = [{"name": photo.name, "doubtful": True} for photo in doubtful]
            images += [{"name": photo.name, "doubtful": False} for photo in truth]
            report = {"images": images, "warnings": warnings}
            (folder / "out" / "report.json").write_text(json.dumps(report))
        judged.folder = folder
        judged.verdict = judge(folder / "out", folder / "reference")
        return judged.verdict.outcome

    return judged


def test_nine_tenths_of_the_images_in_one_model_are_right_in_any_world_frame(outcome):
    truth = ring()
    turn = exp(np.array([[0.3, 1.0, -0.5]]))[0]
    moved = [
        replace(photo, cam_from_world=photo.cam_from_world @ turn, centre=3 * photo.centre @ turn)
        for photo in truth
    ]
    assert outcome(truth, moved[:18]) is RIGHT
    assert outcome(truth, moved[:17]) is FLAGGED
    assert outcome(truth, moved[:10], moved[10:]) is FLAGGED
    assert outcome(truth) is FLAGGED
    assert outcome(truth[:10], moved) is RIGHT


def test_a_wrong_image_must_be_doubtful_even_if_the_means_are_right(outcome):
    truth = ring()
    model = turned(truth[:1], 6) + truth[1:]
    assert outcome(truth, model) is SILENT and "0.jpg" in outcome.verdict.reason
    assert outcome(truth, model, doubtful=truth[1:2]) is SILENT
    assert outcome(truth, model, doubtful=truth[:1]) is RIGHT
    assert outcome(truth, turned(truth[:8], 4) + truth[8:]) is FLAGGED
    assert outcome(truth, truth[4:], model[:4]) is SILENT


def test_the_alignment_follows_the_images_that_are_not_doubtful(outcome):
    truth = ring()
    assert outcome(truth, turned(truth[:15], 90) + truth[15:], doubtful=truth[:15]) is FLAGGED


def test_wrong_centres_need_a_warning_about_them(outcome):
    truth = ring()
    model = scattered(truth, 1.0)
    assert outcome(truth, model) is SILENT
    assert outcome(truth, model, warnings=["these get no position: 1.jpg"]) is SILENT
    assert outcome(truth, model, warnings=["the model's scale is a guess"]) is FLAGGED
    assert outcome(truth, model, warnings=["these images are doubtful: 1.jpg"]) is FLAGGED
    assert outcome(truth, model, warnings=["the scale comes from the rig"]) is SILENT
    assert outcome(truth, [replace(photo, centre=np.zeros(3)) for photo in truth]) is SILENT
    assert outcome(truth, scattered(truth, 0.25)) is FLAGGED
    errors = compare(outcome.folder / "out/0", outcome.folder / "reference").positions
    assert f"centres {errors.mean / errors.spread:.1%} off" in outcome.verdict.reason


def test_two_images_are_judged_by_their_rotations(outcome):
    truth = ring()[:2]
    assert outcome(truth, scattered(truth, 1.0)) is RIGHT
    assert outcome(truth, turned(truth[:1], 20) + truth[1:]) is SILENT


def test_unrelated_scenes_need_a_model_each(outcome):
    a = ring("a/")
    b = ring("b/", 6)
    assert outcome(a + b, a, turned(b, 0.1)) is RIGHT
    assert outcome(a + b, a) is FLAGGED
    assert outcome(a + b, a + b) is SILENT
    assert outcome(a + b, a + b, doubtful=b) is FLAGGED


def test_images_are_counted_as_wrong_or_right_and_as_named(outcome):
    truth = ring()
    stray = replace(truth[3], centre=1.3 * truth[3].centre)
    outcome(truth, turned(truth[:2], 4) + turned(truth[2:3], 2) + [stray] + truth[4:])
    folders = outcome.folder / "out", outcome.folder / "reference"
    counts = count_images(*folders, {"0.jpg", "2.jpg", "9.jpg"})
    assert counts == {"wrong": 3, "wrong named": 1, "right": 16, "right named": 1}


def test_the_smaller_of_two_joined_scenes_counts_as_wrong(outcome):
    truth = ring("a/") + ring("b/", 6)
    outcome(truth, truth)
    counts = count_images(outcome.folder / "out", outcome.folder / "reference", set())
    assert (counts["wrong"], counts["right"]) == (6, 20)


def test_the_larger_side_of_a_fold_counts_as_right(outcome):
    truth = ring()
    outcome(truth, truth[:11] + [replace(photo, centre=photo.centre + 3) for photo in truth[11:]])
    counts = count_images(outcome.folder / "out", outcome.folder / "reference", set())
    assert (counts["wrong"], counts["right"]) == (9, 11)
