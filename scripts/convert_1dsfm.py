"""Turn one scene of the 1DSfM data set into a COLMAP database and a reference model.

FOLDER holds `coords.txt`, `tracks.txt`, `EGs.txt` and `gt_bundle.out`. The preparation follows Lee
and Civera's paper. Bundler's reconstruction gives the cameras and the true poses. Each of its
points is assigned to the track that it reprojects onto best, and only those tracks become matches.
Pairs that share fewer than ten go, and so do the images outside the largest connected component.
"""

import argparse
import re
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pycolmap
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from roba_colmap import InputError, OutputError, RobaError
from roba_colmap.io.folders import check_writable
from roba_colmap.io.model_folder import write_model
from roba_colmap.io.names import read_lines
from roba_colmap.io.pose_files.bundler import read_bundle
from roba_colmap.io.pose_files.image_poses import OPENCV_FROM_OPENGL, ImagePoses
from roba_colmap.io.pose_files.rows import Row, rows_of
from roba_colmap.io.records import blaming, make_camera
from roba_colmap.io.simulated import SimulatedPair, SimulatedScene, truth, write_database
from roba_colmap.support.messages import printable

MIN_NUM_POINTS = 10  # The paper's.
# Most points reproject within 2 px. A track that misses a view, or is further off, costs this much.
MAX_ERROR_PX = 10.0
NUM_CANDIDATES = 3  # SIFT puts several keypoints in one place, one for each orientation.
HEADER = re.compile(
    r"#\s*index = (\d+),\s*name = (.*?),?\s+keys = (\d+),\s*px = ([\d.]+),\s*py = ([\d.]+)"
)


class Image(NamedTuple):
    name: str
    principal_point: tuple[float, float]
    keypoints: np.ndarray  # (n, 2) pixels from the top left corner.


class Bundle(NamedTuple):
    poses: ImagePoses
    lenses: np.ndarray  # (images, 3) f, k1 and k2.
    xyz: np.ndarray  # (points, 3)
    points_by_image: dict[int, list[int]]


def read_coords(path: Path) -> dict[int, Image]:
    with blaming(path):
        lines = read_lines(path)
        starts = [index for index, line in enumerate(lines) if line.startswith("#")]
        images = {}
        for start, stop in zip(starts, [*starts[1:], len(lines)], strict=False):
            header = Row(start + 1, lines[start])
            if not (match := HEADER.match(header.text)):
                raise header.error("expected #index = I, name = N, keys = K, px = X, py = Y")
            rows = [Row(i + 1, lines[i]) for i in range(start + 1, stop) if lines[i]]
            if len(rows) != int(match[3]):
                raise header.error(f"{len(rows)} keys follow, not {match[3]}")
            keypoints = np.reshape([row.numbers(8)[1:3] for row in rows], (-1, 2))
            x, y = header.parse(match.groups()[3:])
            images[int(match[1])] = Image(match[2], (x, y), keypoints)
    return images


def read_tracks(path: Path, images: dict[int, Image]) -> dict[int, np.ndarray]:
    """For each image, the track of each keypoint, or -1."""
    tracks = {index: np.full(len(image.keypoints), -1) for index, image in images.items()}
    with blaming(path):
        rows = rows_of(read_lines(path))
        if not rows or rows[0].counts(1) != [len(rows) - 1]:
            raise ValueError("its first line is not the number of tracks that follow")
        for track, row in enumerate(rows[1:]):
            length, *members = row.counts(len(row.words))
            if len(members) != 2 * length:
                raise row.error(f"a track of {length} needs {2 * length} numbers")
            for image, key in zip(members[::2], members[1::2], strict=True):
                if key >= len(tracks.get(image, ())):
                    raise row.error(f"coords.txt has no key {key} in image {image}")
                tracks[image][key] = track
    return tracks


def read_truth(path: Path) -> Bundle:
    with blaming(path):
        poses, lenses, rows = read_bundle(read_lines(path))
        points_by_image: dict[int, list[int]] = {}
        for point, views in enumerate(rows[2::3]):
            for image in views.parse(views.words[1::4]):  # The data set leaves the rest blank.
                if not (image.is_integer() and 0 <= image < len(poses)):
                    raise views.error(f"there is no camera {image:g}")
                points_by_image.setdefault(int(image), []).append(point)
        xyz = np.reshape([row.numbers(3) for row in rows[::3]], (-1, 3))
    return Bundle(poses, lenses, xyz, points_by_image)


def read_pairs(path: Path) -> Iterator[tuple[int, int, pycolmap.Rigid3d]]:
    """Two images in ascending order, and cam2_from_cam1. The file has camera j's pose in i."""
    flip = OPENCV_FROM_OPENGL
    with blaming(path):
        for row in rows_of(read_lines(path)):
            i, j, *values = row.numbers(14)
            if not (i.is_integer() and j.is_integer() and i != j and np.isfinite(values).all()):
                raise row.error("expected two images' indices, a rotation and a position")
            rotation = pycolmap.Rotation3d(flip @ np.reshape(values[:9], (3, 3)) @ flip)
            rotation.normalize()
            i_from_j = pycolmap.Rigid3d(rotation, flip @ values[9:])
            yield (int(j), int(i), i_from_j) if j < i else (int(i), int(j), i_from_j.inverse())


def camera_of(index: int, image: Image, bundle: Bundle) -> pycolmap.Camera:
    focal_px, k1, k2 = bundle.lenses[index]
    x, y = image.principal_point
    camera = make_camera(index + 1, "RADIAL", round(2 * x), round(2 * y), [focal_px, x, y, k1, k2])
    camera.has_prior_focal_length = True
    return camera


def assign_points(
    bundle: Bundle,
    images: dict[int, Image],
    cameras: dict[int, pycolmap.Camera],
    tracks: dict[int, np.ndarray],
) -> tuple[dict[int, tuple[np.ndarray, np.ndarray]], float]:
    """For each image, its points in order and their keypoints. Also the median error in pixels."""
    found = [np.empty((0, 5))]  # Rows of point, track, image, keypoint and error.
    for index, camera in cameras.items():
        points = np.array(bundle.points_by_image.get(index, []), int)
        rays = bundle.xyz[points] - bundle.poses.centres[index]
        pixels = camera.img_from_cam(rays @ bundle.poses.cam_from_world[index].T)
        is_seen = np.isfinite(pixels).all(axis=1)
        keys = np.flatnonzero((tracks[index] >= 0) & np.isfinite(images[index].keypoints).all(1))
        errors_px, nearest = KDTree(images[index].keypoints[keys]).query(
            pixels[is_seen], NUM_CANDIDATES, distance_upper_bound=MAX_ERROR_PX
        )
        near = np.isfinite(errors_px)
        keys = keys[nearest[near]]
        seen = points[is_seen][np.nonzero(near)[0]]
        columns = seen, tracks[index][keys], np.full(len(keys), index), keys, errors_px[near]
        found.append(np.column_stack(columns))
    rows = np.vstack(found)
    rows = rows[np.argsort(rows[:, 4])]  # Of a point's keypoints in one image, the best is first.
    candidates, candidate = np.unique(rows[:, :2].astype(int), axis=0, return_inverse=True)
    candidate = candidate.ravel()
    # The most that a track saves on the largest error is its least mean error.
    chosen = np.argsort(-np.bincount(candidate, MAX_ERROR_PX - rows[:, 4]))
    for column in (0, 1):  # One track for a point, and then one point for a track.
        chosen = chosen[np.sort(np.unique(candidates[chosen, column], return_index=True)[1])]
    rows = rows[np.isin(candidate, chosen)]
    views, first = np.unique(rows[:, [2, 0]].astype(int), axis=0, return_index=True)
    keys = rows[first, 3].astype(int)
    spans = {i: slice(*np.searchsorted(views[:, 0], [i, i + 1])) for i in cameras}
    median_px = float(np.median(rows[first, 4])) if len(first) else np.nan
    return {i: (views[span, 1], keys[span]) for i, span in spans.items()}, median_px


def largest_component(pairs: list[SimulatedPair]) -> list[int]:
    ends = np.array([pair[:2] for pair in pairs]).T
    graph = coo_array((np.ones(len(pairs)), tuple(ends)), (ends.max() + 1,) * 2)
    labels = connected_components(graph, directed=False)[1]
    return np.flatnonzero(labels == np.bincount(labels).argmax()).tolist()


def write_scene(output: Path, scene: SimulatedScene, names: list[str]) -> None:
    model = truth(scene)
    images = {i: replace(image, name=names[i - 1]) for i, image in model.images.items()}
    write_model(output / "reference", replace(model, images=images), "BIN")
    with tempfile.TemporaryDirectory(dir=output) as stage:  # So that no half database remains.
        write_database(path := Path(stage, "database.db"), scene)
        with closing(sqlite3.connect(path)) as connection, connection:
            connection.execute("UPDATE images SET name = char(0) || image_id")  # Names are unique.
            connection.executemany(
                "UPDATE images SET name = ?2 WHERE image_id = ?1", enumerate(names, start=1)
            )
        path.rename(output / path.name)


def convert(folder: Path, output: Path) -> str:
    check_writable(output)
    for path in (output / "database.db", output / "reference"):
        if path.exists():
            raise OutputError(f"{path} exists already")
    bundle = read_truth(folder / "gt_bundle.out")
    images = read_coords(folder / "coords.txt")
    posed = set(np.flatnonzero(bundle.poses.is_posed).tolist())
    with blaming(folder / "gt_bundle.out"):
        cameras = {i: camera_of(i, image, bundle) for i, image in images.items() if i in posed}
    tracks = read_tracks(folder / "tracks.txt", images)
    views, median_px = assign_points(bundle, images, cameras, tracks)

    by_images = {}
    for i, j, pose in read_pairs(folder / "EGs.txt"):
        if i in views and j in views:
            _, in1, in2 = np.intersect1d(views[i][0], views[j][0], True, return_indices=True)
            if len(in1) >= MIN_NUM_POINTS:
                matches = np.column_stack([views[i][1][in1], views[j][1][in2]]).astype(np.uint32)
                essential = np.ascontiguousarray(pycolmap.essential_matrix_from_pose(pose))
                by_images[i, j] = SimulatedPair(i, j, matches, essential, pose)
    if not by_images:
        raise InputError(f"{folder}: no pair shares {MIN_NUM_POINTS} of the reconstructed points")
    kept = largest_component(list(by_images.values()))
    place = {image: index for index, image in enumerate(kept)}
    pairs = [
        pair._replace(image1=place[i], image2=place[j])
        for (i, j), pair in by_images.items()
        if i in place
    ]
    names = [images[i].name for i in kept]
    if len(set(names)) < len(names):
        raise InputError(f"{folder / 'coords.txt'}: two images have the same name")
    scene = SimulatedScene(
        [cameras[i] for i in kept],
        bundle.poses.cam_from_world[kept],
        bundle.poses.centres[kept],
        [images[i].keypoints for i in kept],
        pairs,
    )
    write_scene(output, scene, names)
    return (
        f"{len(kept)} images, {len(pairs)} pairs; "
        f"the points reproject onto their tracks with a median error of {median_px:.2f} px"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("output", type=Path, metavar="OUT", help="for database.db and reference/")
    arguments = parser.parse_args()
    try:
        print(convert(arguments.folder, arguments.output))
    except RobaError as error:
        sys.exit(f"{parser.prog}: error: {printable(str(error))}")


if __name__ == "__main__":
    main()
