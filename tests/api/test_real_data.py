import json
import shutil

import numpy as np
import pycolmap
import pytest
from scenes import difference_deg, perturb, refine, rotations_in, snapshot, sql, write

from roba_colmap import InputError, compare

# Each is about 15 % above the measured figure: the mean rotation error in degrees, the median
# centre error in percent of the spread, and the mean error over the mean uncertainty.
LIMITS = {
    "scenes/castle-P19": (0.039, 0.086, 1.8),
    "scenes/door": (0.0097, 0.021, 0.23),
    "scenes/entry-P10": (0.023, 0.061, 2.4),
    "scenes/fountain-P11": (0.029, 0.046, 3.7),
    "scenes/fountain-P11-guessed": (0.21, 0.12, 1.8),
    "scenes/fox": (0.28, 0.46, 1.6),
    "scenes/Herz-Jesus-P8": (0.023, 0.063, 3.4),
    "scenes/kitti-00-stereo": (0.077, 0.39, 5.6),
    "scenes/kitti-07-klt": (0.7, 18.0, 1.5),
    "scenes/kitti-drive-39": (0.76, 0.76, 2.6),
    "scenes/kitti-turn": (0.32, 2.7, 1.5),
    "scenes/ladybug-49": (0.066, 0.058, 0.83),
    "scenes/lego": (0.14, 0.19, 0.93),
    "scenes/lund-street": (0.35, 0.088, 1.5),
    "scenes/malaga-loop": (0.47, 2.5, 7.8),
    "scenes/reichstag": (0.19, 1.6, 4.8),
    "scenes/seneca": (0.19, 0.22, 1.0),
    "scenes/theta-flat": (0.0071, 0.029, 0.47),
    "scenes/trafalgar-39": (0.015, 0.063, 0.32),
    "cases/flat-ground": (0.029, 0.13, 1.1),
}
# Right, but its distance trades against its own focal length, and jumps when solved again.
UNSTABLE = {"05466646_5360480312.jpg"}
PHOTOGRAPHS = ["fountain-P11", "Herz-Jesus-P8", "entry-P10", "castle-P19", "trafalgar-39"]
PHOTOGRAPHS += ["ladybug-49", "door", "fountain-P11-guessed", "reichstag"]


@pytest.mark.parametrize("name", LIMITS)
def test_default_accuracy(name, data, tmp_path):
    scene = data / name
    before = snapshot(scene)
    report = refine(scene, output=tmp_path, stop_after="triangulation")
    errors = compare(tmp_path, scene / "reference")
    max_error_deg, max_centre_percent, max_uncertainties = LIMITS[name]
    assert errors.only_in_model2 == []
    assert errors.mean_l1_deg <= max_error_deg
    assert 100 * errors.positions.median / errors.positions.spread <= max_centre_percent
    uncertainty_deg = np.mean([image.uncertainty_deg or 0.0 for image in report.images])
    assert errors.mean_l1_deg <= max_uncertainties * uncertainty_deg
    doubtful = {image.name for image in report.images if image.doubtful}
    off = {
        i.name for i in errors.images if i.l1_deg > 1.5 or i.position > errors.positions.spread / 20
    }
    assert len(doubtful - off - UNSTABLE) <= 0.02 * len(report.images)
    assert report.converged and report.reprojection_error_px.after < 1.0
    assert {change.kind for change in report.calibration_changes} <= {"lens"}
    assert any("stretches one part" in text for text in report.warnings) == ("07" in name)
    if "stereo" in name:
        assert errors.positions.scale == pytest.approx(1.0, abs=0.014)
    assert snapshot(scene) == before


@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_plainly_wrong_calibration_is_repaired(factor, data, tmp_path):
    scene = shutil.copytree(
        data / "scenes" / "entry-P10", tmp_path / "scene", copy_function=shutil.copyfile
    )
    scene.chmod(0o755)
    params = np.frombuffer(sql(scene / "database.db", "SELECT params FROM cameras")[0][0])
    sql(
        scene / "database.db",
        "UPDATE cameras SET params = ?",
        (params * [factor, factor, 1, 1]).tobytes(),
    )
    (camera,) = refine(scene).cameras
    assert camera.params.after == pytest.approx(params, rel=0.005)


@pytest.mark.parametrize(
    "name", ["ladybug-49", "lund-street", pytest.param("kitti-turn", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_opengl_axes_are_repaired_and_a_good_model_is_not(name, data, tmp_path):
    scene = data / "scenes" / name
    good = refine(scene, model="reference", output=tmp_path / "good", stop_after="triangulation")
    assert good.warnings == []
    model = pycolmap.Reconstruction(scene / "reference")
    flip = pycolmap.Rigid3d(pycolmap.Rotation3d([np.pi, 0.0, 0.0]), np.zeros(3))
    for frame in model.frames.values():
        frame.rig_from_world = flip * frame.rig_from_world
    bad = refine(
        scene,
        model=write(model, tmp_path / "bad"),
        output=tmp_path / "out",
        stop_after="triangulation",
    )
    assert all(image.replaced for image in bad.images)
    refine(scene, output=tmp_path / "fresh", refine_intrinsics=False)
    limit_deg = 1.15 * max(
        compare(tmp_path / folder, scene / "reference").mean_l1_deg for folder in ("good", "fresh")
    )
    assert compare(tmp_path / "out", scene / "reference").mean_l1_deg < limit_deg
    positions = compare(tmp_path / "out", scene / "reference").positions
    assert positions.median < 0.03 * positions.spread


def test_real_gravity_levels_the_world(data, tmp_path):
    scene = data / "scenes" / "theta-flat"
    report = refine(scene, output=tmp_path, use_gravity=True, stop_after="bundle_adjustment")
    assert report.reference.after.mean_l1_deg <= 0.025
    assert np.degrees(np.arccos(rotations_in(tmp_path)[:, 1, 1])).mean() < 3.0  # Held upright.


@pytest.mark.parametrize("name", PHOTOGRAPHS)
@pytest.mark.slow
def test_method_colmap_is_colmaps_averaging(name, data, tmp_path):
    scene = data / "scenes" / name
    refine(scene, output=tmp_path / "ours", method="colmap")
    (tmp_path / "copy.db").write_bytes((scene / "database.db").read_bytes())
    options = pycolmap.GlobalPipelineOptions(random_seed=0)
    options.mapper.skip_global_positioning = options.mapper.skip_track_establishment = True
    options.mapper.skip_bundle_adjustment = options.mapper.skip_retriangulation = True
    (theirs,) = pycolmap.global_mapping(tmp_path / "copy.db", tmp_path, tmp_path, options).values()
    assert difference_deg(tmp_path / "ours", write(theirs, tmp_path / "theirs")) < 1e-6


def test_lm_finds_the_minimum_of_the_papers_cost(data, tmp_path):
    report = refine(data / "scenes" / "Herz-Jesus-P8", output=tmp_path, method="lm")
    assert report.reference.after.mean_l1_deg == pytest.approx(0.105, abs=0.001)


def test_the_default_output_is_ready_for_bundle_adjustment(data, tmp_path):
    scene = data / "scenes" / "entry-P10"
    refine(scene, output=tmp_path / "rotations")
    refine(scene, output=tmp_path / "points", stop_after="triangulation")
    assert difference_deg(tmp_path / "rotations", tmp_path / "points") < 1e-9
    model = pycolmap.Reconstruction(tmp_path / "points")
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() <= 0.7
    num_points = model.num_points3D()
    pycolmap.bundle_adjustment(model, pycolmap.BundleAdjustmentOptions(print_summary=False))
    assert model.num_points3D() == num_points > 4000
    assert json.loads((tmp_path / "points" / "report.json").read_text())["format_version"] == 1


@pytest.mark.parametrize("keep_centres", [True, False])
@pytest.mark.parametrize("name", ["maupertuis/reconstruction", "crane", "subfolders"])
@pytest.mark.slow
def test_perturbed_models_come_back(name, keep_centres, data, tmp_path):
    original = data / "foreign" / name
    model = pycolmap.Reconstruction(original)
    model.update_point_3d_errors()
    error_px = model.compute_mean_reprojection_error()
    write(perturb(model, 2.0, keep_centres), tmp_path / "model")
    arguments = {"database": None, "model": "model", "reference_path": original}
    assert refine(tmp_path, **arguments).reference.after.mean_l1_deg < 0.5
    adjusted = refine(tmp_path, **arguments, stop_after="bundle_adjustment")
    assert adjusted.reprojection_error_px.after == pytest.approx(error_px, rel=0.05)


def test_a_database_and_model_of_colmap_3_6(data, tmp_path):
    folder = data / "foreign" / "maupertuis"
    before = snapshot(folder)
    arguments = {
        "database": "colmap.db",
        "output": tmp_path,
        "reference_path": folder / "reconstruction",
    }
    assert refine(folder, **arguments).reference.after.mean_l1_deg < 0.5
    assert refine(folder, **arguments, model="reconstruction").reference.after.mean_l1_deg < 0.5
    assert snapshot(folder) == before


@pytest.mark.parametrize(
    ("name", "num_images", "database", "message"),
    [
        ("palace", 11, None, "no two images share"),
        ("t265", 6, None, "needs its database"),
        ("t265", 6, "colmap.db", "no keypoints"),
    ],
)
def test_models_that_cannot_be_refined_are_still_read(
    name, num_images, database, message, data, tmp_path
):
    folder = data / "foreign" / name
    assert compare(folder, folder).num_images == num_images
    with pytest.raises(InputError, match=message):
        refine(folder, database=database, model=".", output=tmp_path)
