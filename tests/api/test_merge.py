"""`merge` and `model_merger`."""

import shutil
from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from priors import noisy, outdoors, set_priors, warned
from scenes import centre_errors, centres_in, make_scene, merge, save, snapshot, write

import roba_colmap
from roba_colmap import InputError
from roba_colmap.cli.main import main

SCENE = make_scene(count=12)
ELSEWHERE = pycolmap.Sim3d(7.0, pycolmap.Rotation3d([0.3, 1.0, -2.0]), [50.0, 40.0, 100.0])


def map_part(folder, indices, name, frame=None):
    (folder / "list.txt").write_text("".join(f"{index:06d}.jpg\n" for index in indices))
    roba_colmap.mapper(
        database_path=folder / "database.db",
        output_path=folder / "scratch",
        image_list_path=folder / "list.txt",
    )
    model = pycolmap.Reconstruction(folder / "scratch/0")
    shutil.rmtree(folder / "scratch")
    model.transform(frame or pycolmap.Sim3d())
    write(model, folder / name)


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """`apart` shares no image and lacks the last; `overlapping` shares three. The larger is 1."""
    folder = save(SCENE, tmp_path_factory.mktemp("parts"))
    map_part(folder, range(6), "apart/1", ELSEWHERE)
    map_part(folder, range(6, 11), "apart/0")
    map_part(folder, range(8), "overlapping/1", ELSEWHERE)
    map_part(folder, range(5, 12), "overlapping/0")
    return folder


def sizes(report):
    return [model.num_images for model in report.models]


def gap(result, part):
    """The largest move of the part's images, which come first, as a share of its extent."""
    old = centres_in(part)
    return np.abs(centres_in(result)[: len(old)] - old).max() / np.ptp(old, axis=0).max()


def test_the_databases_pairs_join_models_and_add_its_other_images(parts, tmp_path):
    before = snapshot(parts)
    report = roba_colmap.merge(
        input_path=parts / "apart", database_path=parts / "database.db", output_path=tmp_path
    )
    assert sizes(report) == [12] and report.num_added_images == 1 and report.is_sound
    assert centre_errors(tmp_path / "0", SCENE.centres).max() < 0.02
    assert gap(tmp_path / "0", parts / "apart/1") < 0.01
    merged = pycolmap.Reconstruction(tmp_path / "0")
    assert merged.num_cameras() == 1 and merged.num_points3D() < 260  # The scene has 250.
    assert snapshot(parts) == before and not report.warnings


def test_shared_images_join_models_with_other_ids(parts, tmp_path):
    other = pycolmap.Reconstruction(parts / "overlapping/0")
    (text := tmp_path / "renumbered").mkdir()
    other.write_text(text)
    for name in ("rigs.txt", "frames.txt"):
        (text / name).unlink()
    cameras = (text / "cameras.txt").read_text().replace("\n1 ", "\n7 ")
    (text / "cameras.txt").write_text(cameras)
    images = (text / "images.txt").read_text().replace(" 1 0000", " 7 0000")
    (text / "images.txt").write_text(images)
    report = roba_colmap.merge(input_path=[text, parts / "overlapping/1"], output_path=tmp_path)
    assert sizes(report) == [12] and list(pycolmap.Reconstruction(tmp_path / "0").cameras) == [1]
    assert centre_errors(tmp_path / "0", SCENE.centres).max() < 0.03


def test_what_nothing_joins_stays_apart_in_its_own_frame(parts, tmp_path):
    report = roba_colmap.merge(input_path=parts / "apart", output_path=tmp_path)
    assert sizes(report) == [6, 5] and warned(report, "000006.jpg to 000010.jpg stays apart")
    assert gap(tmp_path / "0", parts / "apart/1") < 0.005
    assert gap(tmp_path / "1", parts / "apart/0") < 0.005


def test_namesakes_in_an_unrelated_scene_join_nothing_and_keep_their_names(parts, tmp_path):
    map_part(save(make_scene("ring", 7, seed=3), tmp_path), range(7), "ring")
    report = roba_colmap.merge(
        input_path=[parts / "overlapping/1", tmp_path / "ring"], output_path=tmp_path / "out"
    )
    assert sizes(report) == [8, 7]
    names = [image.name for image in pycolmap.Reconstruction(tmp_path / "out/1").images.values()]
    assert sorted(names) == [f"{index:06d}.jpg" for index in range(7)]


def test_gps_joins_models_in_the_frame_of_the_largest(tmp_path):
    rings = outdoors(make_scene("ring", 12)), outdoors(make_scene("ring", 10, seed=1), 4.0, 100.0)
    scene = merge(*rings)
    set_priors(save(scene, tmp_path), noisy(scene.centres, 0.05))
    map_part(tmp_path, range(12), "sparse/0", ELSEWHERE)
    map_part(tmp_path, range(12, 22), "sparse/1")
    report = roba_colmap.merge(
        input_path=tmp_path / "sparse",
        database_path=tmp_path / "database.db",
        output_path=tmp_path / "out",
    )
    assert sizes(report) == [22] and report.is_sound
    assert gap(tmp_path / "out/0", tmp_path / "sparse/0") < 0.005
    assert centre_errors(tmp_path / "out/0", scene.centres).max() < 0.5


def test_in_place_the_parts_are_kept_aside(parts, tmp_path):
    sparse = shutil.copytree(parts / "overlapping", tmp_path / "sparse")
    roba_colmap.merge(input_path=sparse, output_path=sparse)
    assert sorted(path.name for path in sparse.iterdir()) == ["0", "report.json"]
    for number in "01":
        assert snapshot(sparse / "0/.outdated" / number) == snapshot(parts / "overlapping" / number)


def test_model_merger_writes_into_the_folder_in_the_second_frame(parts, tmp_path, capfd):
    first, second = (str(parts / "overlapping" / number) for number in "10")
    flags = ["--input_path1", first, "--input_path2", second, "--max_reproj_error", "64"]
    assert main(["model_merger", *flags, "--output_path", str(tmp_path)]) == 0
    assert capfd.readouterr().out.endswith("=> Merge succeeded\n")
    old = centres_in(second)
    assert np.abs(centres_in(tmp_path)[5:] - old).max() < 0.01 * np.ptp(old, axis=0).max()


def test_another_database_is_refused(parts, tmp_path):
    save(replace(SCENE, keypoints=[xy + 5.0 for xy in SCENE.keypoints]), tmp_path)
    with pytest.raises(InputError, match="are not those in"):
        roba_colmap.merge(
            input_path=parts / "apart",
            database_path=tmp_path / "database.db",
            output_path=tmp_path / "out",
        )


@pytest.mark.slow
def test_the_sides_of_a_building_that_hardly_touch_are_not_joined_falsely(data, tmp_path):
    case = data / "cases/sparse-building"
    report = roba_colmap.merge(
        input_path=data / "cases/colmap-models/sparse-building-parts",
        database_path=case / "database.db",
        reference_path=case / "reference",
        output_path=tmp_path,
    )
    assert report.reference.after.max_l1_deg < 3.0 and sum(sizes(report)) >= 30
