"""Which images of two sides are the same."""

from dataclasses import replace

import pytest

from roba_colmap import InputError, compare
from roba_colmap.evaluation.joining import join_images
from roba_colmap.io.poses import named_poses
from scripts.pose_samples import random_poses, write_poses


def side(names):
    """Names between blanks. A leading "time:" or "order:" says that the file has none."""
    key, _, names = names.rpartition(":")
    return replace(named_poses(names.split()), key=key or "name")


@pytest.mark.parametrize(
    ("first", "second", "images", "rules"),
    [
        ("a.jpg b.jpg", "b.jpg a.jpg", {0: 1, 1: 0}, {"name": 2}),
        ("a.jpg B.JPG", "b.png a.jpg", {0: 1, 1: 0}, {"name": 1, "loose_name": 1}),
        ("r_0.png r_1.png", "./train/r_1 ./train/r_2", {1: 0}, {"loose_name": 1}),
        ("l/0.jpg r/0.jpg", r"x\r\0.png x\l\0.png", {0: 1, 1: 0}, {"loose_name": 2}),
        ("a.jpg a.png", "x/a.png x/a.jpg", {0: 1, 1: 0}, {"loose_name": 2}),
        ("l/0.jpg l/1.jpg", "l/0.jpg r/1.jpg", {0: 0}, {"name": 1}),
        ("1.25.png 1.5.png", "time:1.24 1.251 1.26 1.51", {0: 1, 1: 3}, {"time": 2}),
        ("1403636579050000000.png", "time:1403636579.0 1403636579.051", {0: 1}, {"time": 1}),
        ("1403636579050.png", "time:1403636579050000 1403636580000000", {0: 0}, {"time": 1}),
        ("frame_07.jpg frame_08.jpg", "time:6 7 8", {0: 1, 1: 2}, {"time": 2}),
        ("time:1.000 1.010 2.0", "time:1.009 2.5", {1: 0}, {"time": 1}),
        ("f10.jpg f9.jpg", "order:0 1", {0: 1, 1: 0}, {"order": 2}),
        # Frame 0 meets time 0 by chance.
        ("0.png 1.png 2.png", "time:0.0 0.1 0.2", {0: 0, 1: 1, 2: 2}, {"order": 3}),
    ],
)
def test_rules(first, second, images, rules):
    join = join_images(side(first), side(second))
    assert (join.images, join.rules, join.ambiguous) == (images, rules, [])
    assert join_images(side(second), side(first)).images == {j: i for i, j in images.items()}


@pytest.mark.parametrize(
    ("first", "second", "ambiguous"),
    [
        ("z.jpg l/a.jpg r/a.jpg", "z.jpg a.jpg", ["l/a.jpg", "r/a.jpg"]),
        ("z.jpg a", "z.jpg a.jpg a.png", ["a"]),
        ("z.jpg a.jpg", "z.jpg a.jpg a.jpg", ["a.jpg"]),
        ("time:1.0 2.0", "time:1.0 1.99 2.01", ["2.0"]),
        ("l/0.5.png l/1.5.png r/1.5.png", "time:0.5 1.5", ["l/1.5.png", "r/1.5.png"]),
    ],
)
def test_two_candidates_are_left_over(first, second, ambiguous):
    join = join_images(side(first), side(second))
    assert (join.images, join.ambiguous) == ({0: 0}, ambiguous)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("IMG_1.jpg IMG_2.jpg", "DSC_1.jpg DSC_2.jpg", "DSC_1.jpg to DSC_2.jpg"),
        ("a.jpg b.jpg", "order:0 1 2", "counts are 3 and 2"),
        ("time:1.0 2.0", "time:1.5 2.5", "--max_time_difference_s"),
        ("l/a.jpg r/a.jpg", "a.jpg", "several images fit"),
    ],
)
def test_nothing_in_common(first, second, message):
    with pytest.raises(ValueError, match=message):
        join_images(side(first), side(second))


def test_an_image_list_names_rows_or_chooses_images(tmp_path):
    poses = random_poses(12)
    result = write_poses(tmp_path, "csv", poses.select([8, 0, 4]))
    kitti, tum = (write_poses(tmp_path, format, poses) for format in ("kitti", "tum"))
    with pytest.raises(InputError, match="name its rows with an image list"):
        compare(result, kitti)
    (names := tmp_path / "names.txt").write_text("\n".join(poses.names))
    found = compare(result, kitti, image_list_path2=names)
    assert found.max_l1_deg < 1e-9 and len(found.only_in_model2) == 9

    assert "3 by the nearest time\nOnly in model 2: 1403636579.05" in str(compare(result, tum))
    names.write_text("\n".join(poses.names[::2]))
    found = compare(result, tum, image_list_path2=names)
    assert found.max_l1_deg < 1e-9 and found.only_in_model2 == poses.names[2::4]


def test_the_largest_time_difference(tmp_path):
    poses = random_poses(3)
    late = poses._replace(names=[f"{int(name[:-4]) + 10**7}.png" for name in poses.names])
    paths = write_poses(tmp_path, "euroc", late), write_poses(tmp_path, "tum", poses)
    assert compare(*paths).joined_by == {"time": 3}
    with pytest.raises(InputError, match="no times are near enough"):
        compare(*paths, max_time_difference_s=0.005)
