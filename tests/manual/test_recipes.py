"""Each recipe's commands, as the manual prints them, on rendered photographs."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pycolmap
import pytest
from photographs import FOCAL_PX, METRES_PER_UNIT, photograph, true_camera
from programs import blocks, by_program, by_pycolmap, run_commands, sections
from scenes import centres_in, make_poses, perturb, write

from roba_colmap import compare
from roba_colmap.io.model_folder import write_model
from roba_colmap.io.poses import read_poses
from roba_colmap.io.simulated import SimulatedScene, truth
from roba_colmap.linalg.rotations import exp
from scripts.pose_samples import Poses, write_poses

RECIPES = sections("docs/recipes.md")
MAX_ERROR_DEG = 0.3


@pytest.fixture(params=[by_pycolmap, by_program])
def colmap(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pycolmap.logging, "minloglevel", 2)
    return request.param


def shoot(rig=False):
    """Write images/, and their true poses as truth/."""
    rotations, centres = make_poses(np.random.default_rng(0), "arc", 3 if rig else 5)
    centres *= [0.6, 1.0, 1.0]
    names = [f"{index}.jpg" for index in range(len(centres))]
    if rig:
        names = [f"{side}/{name}" for side in ("left", "right") for name in names]
        centres = np.vstack([centres, centres + 0.6 * rotations[:, 0]])
        rotations = np.vstack([rotations, exp(np.array([0.0, 0.1, 0.0])) @ rotations])
    photograph(Path("images"), names, rotations, centres)
    model = truth(SimulatedScene([true_camera()] * len(names), rotations, centres, [], []))
    images = {i: replace(image, name=names[i - 1]) for i, image in model.images.items()}
    write_model(Path("truth"), replace(model, images=images), "BIN")


def checked(folder):
    comparison, model = compare(folder, "truth"), pycolmap.Reconstruction(folder)
    assert comparison.only_in_model2 == [] and comparison.mean_l1_deg < MAX_ERROR_DEG
    assert comparison.positions.mean < 0.02 * comparison.positions.spread
    assert model.num_points3D() > 200
    return model


def test_every_recipe_has_a_test():
    assert len(RECIPES) == sum(name.startswith("test_recipe_") for name in globals())


def test_recipe_dense(colmap):
    shoot()
    run_commands(RECIPES["Dense reconstruction"], colmap)
    model = checked("dense/sparse")
    red, _, blue = np.mean([point.color for point in model.points3D.values()], axis=0)
    assert red == pytest.approx(2 * blue, rel=0.1) and red > 50
    assert {camera.model_name for camera in model.cameras.values()} == {"PINHOLE"}
    assert len(list(Path("dense/images").iterdir())) == 5


def test_recipe_gaussian_splatting(colmap):
    shoot()
    Path("images").rename("input")
    run_commands(RECIPES["gaussian-splatting"], colmap)
    assert checked("sparse").camera(1).model_name == "PINHOLE"
    assert len(os.listdir("images")) == 5


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a shell")
@pytest.mark.parametrize(("command", "program"), [("mapper", "roba-colmap"), ("-h", "colmap")])
def test_the_wrapper_sends_only_the_mapper_to_us(command, program, tmp_path):
    scripts = {name: f'#!/bin/sh\necho {name} "$1" "$2"' for name in ("colmap", "roba-colmap")}
    (scripts["colmap-roba"],) = blocks(RECIPES["gaussian-splatting"], "bash")
    for name, script in scripts.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    printed = subprocess.check_output(["colmap-roba", command, "a  b"], env={"PATH": str(tmp_path)})
    assert printed.decode() == f"{program} {command} a  b\n"


def test_recipe_nerfstudio(colmap):
    shoot()
    run_commands(RECIPES["nerfstudio"], colmap)
    model = checked("colmap/sparse/0")
    model.update_point_3d_errors()  # Stale frames would show here.
    assert model.compute_mean_reprojection_error() < 0.5


def test_recipe_hloc(colmap, monkeypatch):
    """With a stand-in for hloc, which calls the function as `reconstruction.main` does."""
    shoot()
    sfm = Path("sfm")
    sfm.mkdir()
    colmap("feature_extractor", "--database_path", "sfm/database.db", "--image_path", "images")
    colmap("exhaustive_matcher", "--database_path", "sfm/database.db")
    hloc = SimpleNamespace(reconstruction=SimpleNamespace())
    monkeypatch.setitem(sys.modules, "hloc", hloc)
    exec(*blocks(RECIPES["hloc"], "python"), {})
    run = hloc.reconstruction.run_reconstruction
    model = run(sfm, sfm / "database.db", Path("images"), False, None)
    assert model.num_points3D() == checked("sfm").num_points3D()


def test_recipe_video(colmap):
    shoot()
    run_commands(RECIPES["Video"], colmap)
    assert checked("sparse/0").num_cameras() == 1 and Path("report.png").is_file()


def test_recipe_drone(colmap):
    shoot()
    run_commands(RECIPES["Drone block"], colmap)
    assert {camera.model_name for camera in checked("sparse/0").cameras.values()} == {"RADIAL"}
    true_m = METRES_PER_UNIT * centres_in("truth") * [1, -1, -1]
    model = pycolmap.Reconstruction("sparse/0")
    found_m = [model.find_image_with_name(f"{i}.jpg").projection_center() for i in range(5)]
    assert np.abs(found_m - np.mean(found_m, axis=0) - true_m + true_m.mean(axis=0)).max() < 0.5


def test_recipe_adding(colmap):
    shoot()
    Path("images/4.jpg").rename("4.jpg")
    run_commands(RECIPES["Video"].replace(" --plot_path report.png", ""), colmap)
    Path("4.jpg").rename("images/4.jpg")
    run_commands(RECIPES["Adding photographs"], colmap)
    before = centres_in("sparse/0")
    assert checked("extended").num_images() == 5 and len(before) == 4
    assert np.abs(centres_in("extended")[:4] - before).max() < 0.02


def test_recipe_rig(colmap):
    shoot(rig=True)
    Path("rig.json").write_text(*blocks(RECIPES["Rig"], "json"))
    run_commands(RECIPES["Rig"], colmap)
    model = checked("sparse/0")
    assert (model.num_rigs(), model.num_reg_frames()) == (1, 3)


def test_recipe_network(colmap):
    shoot()
    rough = perturb(pycolmap.Reconstruction("truth"), 2.0)
    rough.camera(1).focal_length = 1.1 * FOCAL_PX
    write(rough, Path("network"))
    run_commands(RECIPES["A network's poses"], colmap)
    assert checked("refined").camera(1).focal_length == pytest.approx(FOCAL_PX, rel=0.02)


def test_recipe_table(work, monkeypatch):
    monkeypatch.chdir(work)
    true = read_poses(Path("reference"))
    write_poses(work, "transforms", Poses(true.names, true.cam_from_world, true.centres))
    run_commands(RECIPES["A table against ground truth"], None)
    rows = [line.split(" & ") for line in Path("table.tex").read_text().splitlines()[4:7]]
    errors_deg = {label: float(mean) for label, mean, *_ in rows}
    assert list(errors_deg) == ["colmap", "adam", "ours"] and Path("errors.pdf").is_file()
    assert errors_deg["ours"] < errors_deg["colmap"] < MAX_ERROR_DEG
