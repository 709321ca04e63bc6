"""The converter of the paper's data set, on a small folder in that format."""

import itertools
from contextlib import closing

import numpy as np
import pycolmap
import pytest
from scenes import make_poses

from roba_colmap import InputError, OutputError, compare, evaluate
from scripts.convert_1dsfm import convert
from scripts.pose_samples import FLIP, Poses, row, write_poses

NUM_POINTS = 80


@pytest.fixture
def folder(tmp_path):
    """Of eight images, Bundler lacks 0, and 7 sees nine points. Five more tracks are false."""
    rng = np.random.default_rng(0)
    names = [f"images/{i}.jpg" for i in range(8)]
    poses = Poses(names, *make_poses(rng, "arc", 8))
    write_poses(tmp_path, "csv", poses)
    rotations = FLIP @ poses.cam_from_world
    xyz = rng.uniform([-2, -2, 6], [2, 2, 10], (NUM_POINTS, 3))
    bundle = ["# Bundle file v0.3", f"8 {NUM_POINTS}", *["0 0 0"] * 5]
    coords, keys = [], []
    for i, (rotation, centre) in enumerate(zip(rotations, poses.centres, strict=True)):
        focal_px, k1, k2 = 600 + 10 * i, -0.1, 0.02
        if i:
            bundle += [row(focal_px, k1, k2), *map(row, rotation), row(-rotation @ centre)]
        rays = (xyz - centre) @ rotation.T
        plane = -rays[:, :2] / rays[:, 2:]
        squares = np.sum(plane**2, axis=1, keepdims=True)
        pixels = focal_px * (1 + k1 * squares + k2 * squares**2) * plane * [1, -1] + [800, 600]
        pixels = np.vstack([pixels + rng.normal(0, 0.3, pixels.shape), rng.uniform(0, 999, (5, 2))])
        if i == 1:
            pixels[-5:] = pixels[:5]  # As SIFT's second orientations.
        keys.append(rng.permutation(len(pixels)))
        coords.append(
            f"#index = {i}, name = {names[i]}, keys = {len(pixels)}, px = 800.0, py = 600.0, "
            "focal = 555.0"
        )
        coords += [row(k, p, 0, 0, 9, 9, 9) for k, p in enumerate(pixels[np.argsort(keys[i])])]
    for point, position in enumerate(xyz):
        views = range(1, 8 if point < 9 else 7)
        bundle += [row(position), "9 9 9", row(len(views), [[i, 0, 0, 0] for i in views])]
    tracks = [row(8, [[i, keys[i][t]] for i in range(8)]) for t in rng.permutation(NUM_POINTS + 5)]
    pairs = []
    for pair in itertools.combinations(range(8), 2):
        i, j = pair if sum(pair) % 2 else pair[::-1]
        step = rotations[i] @ (poses.centres[j] - poses.centres[i])
        pairs.append(row(i, j, rotations[i] @ rotations[j].T, step / np.linalg.norm(step)))
    files = {
        "gt_bundle.out": bundle,
        "coords.txt": coords,
        "tracks.txt": [str(len(tracks)), *tracks],
        "EGs.txt": pairs,
    }
    for name, lines in files.items():
        (tmp_path / name).write_text("\n".join(lines) + "\n")
    return tmp_path


def test_the_papers_table_can_be_made(folder):
    out = folder / "out"
    assert convert(folder, out).startswith("6 images, 15 pairs")
    same = compare(out / "reference", folder / "poses.csv")
    assert same.joined_by == {"name": 6} and same.max_l1_deg < 1e-9 and same.ate_rigid.max < 1e-9
    found = evaluate(
        database_path=out / "database.db",
        reference_path=out / "reference",
        methods=["colmap", "adam"],
        stop_after="rotations",
    )
    assert found.value("", "colmap", "max_l1_deg") < 1e-4  # The stored relative poses are exact.
    assert 1e-4 < found.value("", "adam", "mean_l1_deg") < 0.2

    model = pycolmap.Reconstruction(out / "reference")
    with closing(pycolmap.Database.open(out / "database.db")) as database:
        assert database.num_inlier_matches() == 15 * NUM_POINTS
        for second in (2, 3):
            stored = database.read_two_view_geometry(1, second).cam2_from_cam1
            true = model.image(second).cam_from_world() * model.image(1).cam_from_world().inverse()
            direction = true.translation / np.linalg.norm(true.translation)
            assert stored.translation == pytest.approx(direction)
    with pytest.raises(OutputError, match="exists already"):
        convert(folder, out)


@pytest.mark.parametrize("name", ["gt_bundle.out", "coords.txt", "tracks.txt", "EGs.txt"])
def test_a_damaged_file_is_named_with_its_line(name, folder):
    lines = (folder / name).read_text().split("\n")
    lines[9] += " 1"
    (folder / name).write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"{name}: line 10: "):
        convert(folder, folder / "out")
    assert not (folder / "out").exists()
