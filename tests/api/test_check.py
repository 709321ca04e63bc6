"""`check`, as a script or a program calls it."""

import json
import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap
import pytest
from scenes import make_camera, make_scene, perturb, save, snapshot, types_by_path, write

from roba_colmap import check
from roba_colmap.cli.main import main
from roba_colmap.io.conversion import read_reconstruction
from roba_colmap.io.simulated import write_truth
from roba_colmap.linalg.poses import Poses, fit_poses
from roba_colmap.linalg.rotations import angles_deg, exp

SCENE = make_scene()  # That of the fixture `clean`.
NAMES = [f"{image:06d}.jpg" for image in range(8)]
SAMPLE = Path(__file__).parents[1] / "format_version_1" / "check.json"


def displaced(images):
    centres = SCENE.centres.copy()
    centres[images] += [0.0, 2.0, 0.0]
    return replace(SCENE, centres=centres)


def names_with(verdict, result):
    return [image.name for image in result.images if image.verdict == verdict]


@pytest.fixture
def run(work, monkeypatch, capfd):
    """Beside the right models, `wrong` has its first three images in another place."""
    write_truth(work / "wrong", displaced([0, 1, 2]))
    monkeypatch.chdir(work)

    def run(flags):
        capfd.readouterr()
        return main(["check", *flags.split()]), *capfd.readouterr()

    return run


@pytest.fixture
def without_figure(monkeypatch):
    monkeypatch.setattr("roba_colmap.api.check.can_plot", lambda: False)


@pytest.mark.parametrize("model", ["model", "text", "reference"])
def test_a_right_model_exits_with_0_and_nothing_is_written(model, run, work):
    before = snapshot(work)
    assert run(f"--input_path {model} --database_path database.db") == (
        0,
        "The model is sound: all 8 images are confirmed.\n",
        "",
    )
    assert snapshot(work) == before


def test_a_wrong_model_exits_with_3_and_its_summary_names_a_stretch(run):
    status, out, err = run("--input_path wrong --database_path database.db")
    assert (status, err) == (3, "")
    assert out.splitlines() == [
        "Wrong: 000000.jpg to 000002.jpg (its matches put it elsewhere)",
        "The model is not sound, with 3 wrong of 8 images: "
        "repair it with roba-colmap refine and its database.",
    ]


def test_the_file_says_where_wrong_images_belong(run, work, without_figure):
    before = snapshot(work)
    run("--input_path wrong --database_path database.db --output_path out")
    stored = json.loads((work / "out" / "check.json").read_text())
    assert (stored["format_version"], stored["is_sound"], stored["blind_spots"]) == (1, False, [])
    (model,) = stored["models"]
    assert [model[f"num_{each}"] for each in ("confirmed", "wrong", "undecided")] == [5, 3, 0]
    images = stored["images"]
    assert [image["name"] for image in images] == NAMES
    assert [image["verdict"] for image in images] == 3 * ["wrong"] + 5 * ["confirmed"]
    places = [image["belongs_at"] for image in images]
    assert np.abs(places[:3] - SCENE.centres[:3]).max() < 0.05 and places[3:] == 5 * [None]
    after = snapshot(work)
    assert after.keys() - before.keys() == {"out", "out/check.json"}
    assert before.items() <= after.items()


def test_the_file_keeps_the_fields_of_its_first_version(run, work, without_figure):
    for model in ("model", "wrong"):  # The second is written over the first.
        run(f"--input_path {model} --database_path database.db --output_path out")
    current = json.loads((work / "out" / "check.json").read_text())
    assert types_by_path(json.loads(SAMPLE.read_text())) <= types_by_path(current)


def test_each_numbered_model_is_judged(run, work, without_figure):
    shutil.copytree(work / "model", work / "sparse" / "2")
    shutil.copytree(work / "wrong", work / "sparse" / "10")
    status, out, _ = run("--input_path sparse --database_path database.db --output_path out")
    assert status == 3
    assert "The model in 2 is sound" in out and "The model in 10 is not sound" in out
    stored = json.loads((work / "out" / "check.json").read_text())
    assert [(m["folder"], m["is_sound"]) for m in stored["models"]] == [("2", True), ("10", False)]
    assert [image["model"] for image in stored["images"]] == 8 * [0] + 8 * [1]
    assert {image["model"] for image in stored["images"] if image["verdict"] == "wrong"} == {1}


def test_without_a_database_the_tracks_tell_and_the_blind_spot_is_named(work):
    assert check(work / "model").is_sound
    model = pycolmap.Reconstruction(work / "model")
    turn = pycolmap.Rigid3d(pycolmap.Rotation3d(np.radians([0.0, 0.0, 10.0])), np.zeros(3))
    model.frame(4).rig_from_world = turn * model.frame(4).rig_from_world
    result = check(write(model, work / "turned"))
    assert names_with("wrong", result) == ["000003.jpg"] and not result.is_sound
    (blind_spot,) = result.blind_spots
    assert "a fold" in blind_spot and str(result).startswith(blind_spot)


def test_a_model_without_positions_is_judged_by_its_rotations(work):
    rotations = SCENE.cam_from_world.copy()
    rotations[5] = exp(np.radians([[0.0, 10.0, 0.0]]))[0] @ rotations[5]
    write_truth(work / "turned", replace(SCENE, cam_from_world=rotations, centres=np.zeros((8, 3))))
    result = check(work / "turned", database_path=work / "database.db")
    assert names_with("wrong", result) == ["000005.jpg"] and result.models[0].num_confirmed == 7
    assert result.blind_spots == ["Only rotations are judged where a model has no positions."]
    assert all(image.belongs_at is None for image in result.images)


def test_an_open_database_will_do(work):
    perturbed = write(perturb(pycolmap.Reconstruction(work / "reference"), 0.2), work / "rough")
    with closing(pycolmap.Database.open(work / "database.db")) as database:
        assert names_with("confirmed", check(perturbed, database_path=database)) == NAMES


def test_the_figure_goes_into_the_output_folder(run, work):
    run("--input_path wrong --database_path database.db --output_path out")
    assert (work / "out" / "check.png").read_bytes().startswith(b"\x89PNG")


def test_the_figure_shows_the_verdicts_and_where_wrong_images_belong(run, work, monkeypatch):
    figures = {}

    def keep(figure, path):
        (axes,) = figure.axes
        figures["drawn"] = {each.get_label(): each.get_offsets() for each in axes.collections}
        path.touch()

    monkeypatch.setattr("roba_colmap.report.figure_file._save", keep)
    run("--input_path wrong --database_path database.db --output_path out --plot_path above.svg")
    labels = "confirmed (5)", "wrong (3)", "belongs here"
    assert [len(figures["drawn"][label]) for label in labels] == [5, 3, 3]
    assert (work / "above.svg").exists() and not (work / "out" / "check.png").exists()


def without_poses(work):
    same = {"cam_from_world": np.tile(np.eye(3), (8, 1, 1)), "centres": np.zeros((8, 3))}
    write_truth(work / "bad", replace(SCENE, **same))


def with_other_names(work):
    images = shutil.copytree(work / "text", work / "bad") / "images.txt"
    images.write_text(images.read_text().replace("00000", "other"))


def cut_short(work):
    images = shutil.copytree(work / "model", work / "bad") / "images.bin"
    images.write_bytes(images.read_bytes()[:1000])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (without_poses, "no poses to judge"),
        (with_other_names, "no image names in common"),
        (cut_short, "images.bin: the file is cut short"),
        (lambda work: None, "bad"),
    ],
)
def test_a_bad_model_exits_with_1_and_leaves_no_verdict(make, cause, run, work):
    make(work)
    status, out, err = run("--input_path bad --database_path database.db --output_path out")
    assert (status, out, err.count("\n")) == (1, "", 1) and cause in err
    assert not (work / "out").exists()


def test_a_database_of_other_photographs_with_the_same_names_is_an_error(run, work):
    save(make_scene(seed=1), work / "other")
    status, out, err = run("--input_path model --database_path other/database.db")
    assert (status, out) == (1, "") and "database of other images" in err


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--input_path reference", 1, "needs its database"),
        ("--input_path model --database_path missing.db", 1, "missing.db"),
        ("--input_path model --output_path database.db", 1, "database.db"),
        ("--database_path database.db", 2, "--input_path"),
        ("--input_path model --use_prior_position 1", 2, "needs a database"),
        ("--input_path model --plot_path figure.doc", 2, "figure.doc"),
    ],
)
def test_errors_keep_their_exit_codes(flags, status, cause, run):
    found, out, err = run(flags)
    assert (found, out, err.count("\n")) == (status, "", 1) and cause in err


@pytest.mark.parametrize("name", ["oats", "twin-facades"])
def test_of_a_fold_by_colmap_only_the_larger_part_is_confirmed(name, data):
    case, folded = data / "cases" / name, data / "cases" / "colmap-models" / name
    result = check(folded, database_path=case / "database.db")
    model, reference = read_reconstruction(folded), read_reconstruction(case / "reference")
    confirmed = np.isin(model.names, names_with("confirmed", result))
    assert not result.is_sound and 0.5 < confirmed.mean() < 0.6

    own = Poses(model.cam_from_world, model.centres)
    truth = Poses(reference.cam_from_world, reference.centres)
    truth = truth.select([reference.names.index(each) for each in model.names])
    truth = truth.moved(fit_poses(truth.select(confirmed), own.select(confirmed)))
    limit = 0.1 * np.linalg.norm(truth.centres.std(axis=0))
    is_off = np.linalg.norm(own.centres - truth.centres, axis=1) > limit
    is_off |= angles_deg(own.rig_from_world, truth.rig_from_world) > 3.0
    assert names_with("wrong", result) == model.names_of(is_off) == model.names_of(~confirmed)
    places = [image.belongs_at for image in result.images if image.verdict == "wrong"]
    assert np.linalg.norm(places - truth.centres[is_off], axis=1).max() < limit


@pytest.mark.slow
def test_one_stray_image_of_a_survey_is_wrong(data):
    result = check(
        data / "cases" / "colmap-models" / "seneca",
        database_path=data / "scenes" / "seneca" / "database.db",
    )
    (stray,) = (image for image in result.images if image.verdict != "confirmed")
    assert (stray.name, stray.verdict) == ("IMG_0460.jpg", "wrong") and "far away" in stray.reason
    assert not result.is_sound


def checked(folder, scene, **changes):
    write_truth(save(scene, folder) / "changed", replace(scene, **changes))
    return check(folder / "changed", database_path=folder / "database.db")


def test_one_image_without_a_position_hides_no_wrong_ones(tmp_path):
    centres = displaced([0, 1]).centres
    centres[7] = np.nan
    result = checked(tmp_path, SCENE, centres=centres)
    assert names_with("wrong", result) == NAMES[:2] and not result.blind_spots
    assert names_with("undecided", result) == NAMES[7:]


def test_invented_centres_of_a_panorama_are_undecided(tmp_path):
    result = checked(tmp_path, make_scene("panorama"), centres=SCENE.centres)
    assert all("no parallax" in image.reason for image in result.images)


def test_right_poses_with_a_wrong_focal_length_are_undecided(tmp_path):
    result = checked(tmp_path, SCENE, cameras=8 * [make_camera(focal=900.0)])
    assert all("another focal length" in image.reason for image in result.images)


def test_right_poses_with_wrong_points_are_undecided(work):
    model = pycolmap.Reconstruction(work / "model")
    for point in model.points3D.values():
        point.xyz = np.add(point.xyz, [0.0, 0.5, 0.0])
    write(model, work / "model")
    result = check(work / "model", database_path=work / "database.db")
    assert all("do not project" in image.reason for image in result.images)


def test_poses_that_all_disagree_raise_the_question_of_the_database(tmp_path):
    poses = {"centres": SCENE.centres, "cam_from_world": SCENE.cam_from_world}
    result = checked(tmp_path, make_scene(seed=1), **poses)
    assert not result.is_sound and "is this the model's database?" in result.warnings[0]
