"""Small synthetic scenes, and what the tests keep asking of them."""

import hashlib
import itertools
import sqlite3
from contextlib import closing
from dataclasses import fields, replace

import numpy as np
import pycolmap

import roba_colmap
from roba_colmap.evaluation.alignment import aligned_errors_deg
from roba_colmap.io.camera import ColmapCamera, unproject
from roba_colmap.io.simulated import (
    SimulatedPair,
    SimulatedScene,
    write_database,
    write_truth,
)
from roba_colmap.linalg.rotations import exp
from roba_colmap.scene.view_graph import ViewGraph
from roba_colmap.support.ranges import consecutive_ranges


def make_camera(model="SIMPLE_PINHOLE", focal=600.0, extra=(), camera_id=1, prior=True):
    camera = pycolmap.Camera.create_from_model_name(camera_id, model, focal, 1000, 800)
    params = camera.params.copy()
    params[camera.extra_params_idxs()[: len(extra)]] = extra
    camera.params, camera.has_prior_focal_length = params, prior
    return camera


def random_turns(rng, count, angle_deg):
    axes = rng.normal(size=(count, 3))
    return exp(axes / np.linalg.norm(axes, axis=1, keepdims=True) * np.radians(angle_deg))


def make_poses(rng, motion, count):
    along = np.linspace(-1, 1, count)
    yaw, centres = 0.4 * along, rng.uniform(-0.6, 0.6, (count, 3))
    wobble = random_turns(rng, count, 7)
    if motion == "arc":
        centres[:, 0] += 3 * along
    elif motion == "ring":
        yaw = np.arange(count) * 2 * np.pi / count
        centres += [0, 0, 7] + 7 * np.column_stack([np.sin(yaw), 0 * yaw, -np.cos(yaw)])
    elif motion == "panorama":
        centres *= 0
    elif motion in ("forward", "slide"):
        yaw, wobble = 0 * yaw, np.eye(3)
        centres = np.outer(along, [0, 0, 2] if motion == "forward" else [2, 0, 0])
    return wobble @ exp(np.outer(yaw, [0, 1, 0])), centres


def make_scene(
    motion="arc",
    count=8,
    *,
    camera=None,
    noise_px=0.5,
    outliers=0.0,
    points=None,
    poses=None,
    max_depth=np.inf,
    seed=0,
):
    rng = np.random.default_rng(seed)
    cameras = camera if isinstance(camera, list) else [camera or make_camera()] * count
    rotations, centres = poses or make_poses(rng, motion, count)
    if points is None:
        points = rng.uniform([-4, -3, 4], [4, 3, 10], (250, 3))
    keypoints, visible = [], []
    for camera, rotation, centre in zip(cameras, rotations, centres, strict=True):
        rays = (points - centre) @ rotation.T
        pixels = camera.img_from_cam(rays)
        seen = np.all((pixels > 0) & (pixels < (camera.width, camera.height)), axis=1)
        cosines = np.sum(unproject(camera, pixels) * rays, axis=1) / np.linalg.norm(rays, axis=1)
        visible.append(seen & (cosines > 0.9999) & (rays[:, 2] < max_depth))
        keypoints.append((pixels + rng.normal(0, noise_px, pixels.shape))[visible[-1]])
    visible = np.array(visible)
    index = np.cumsum(visible, axis=1) - 1
    pairs = []
    for i, j in itertools.combinations(range(len(cameras)), 2):
        matches = index[[i, j]][:, visible[i] & visible[j]].T.copy()
        wrong = np.flatnonzero(rng.random(len(matches)) < outliers)
        matches[wrong, 1] = matches[np.roll(wrong, 1), 1]
        if len(matches) >= 20:
            pairs.append(SimulatedPair(i, j, matches))
    return SimulatedScene(cameras, rotations, centres, keypoints, pairs)


def merge(*scenes):
    """Several scenes as the components of one."""
    starts = np.cumsum([0, *(len(scene.centres) for scene in scenes)])
    return SimulatedScene(
        [camera for scene in scenes for camera in scene.cameras],
        np.concatenate([scene.cam_from_world for scene in scenes]),
        np.concatenate([scene.centres for scene in scenes]),
        [pixels for scene in scenes for pixels in scene.keypoints],
        [
            SimulatedPair(pair.image1 + start, pair.image2 + start, pair.matches)
            for scene, start in zip(scenes, starts, strict=False)
            for pair in scene.pairs
        ],
    )


def with_camera(scene, camera):
    """The same keypoints, but another camera in the database."""
    return replace(scene, cameras=[camera] * len(scene.cameras))


def graph_of(scene, free_lenses=False):
    cameras = {camera.camera_id: ColmapCamera(camera) for camera in scene.cameras}
    camera_ids = sorted(cameras)
    graph = ViewGraph.of_keypoints(
        [cameras[i] for i in camera_ids],
        np.array([camera_ids.index(camera.camera_id) for camera in scene.cameras], np.int32),
        scene.keypoints,
        np.array([pair[:2] for pair in scene.pairs], np.int32),
        consecutive_ranges(np.array([len(pair.matches) for pair in scene.pairs])),
        np.ascontiguousarray(np.vstack([pair.matches for pair in scene.pairs]), np.uint32),
    )
    return replace(graph, lenses=replace(graph.lenses, refinable=graph.lenses.exists & free_lenses))


def save(scene, folder):
    folder.mkdir(exist_ok=True)
    write_database(folder / "database.db", scene)
    write_truth(folder / "reference", scene)
    return folder


def refine(folder, *, database="database.db", model=None, output="out", **arguments):
    """`roba_colmap.refine` within a folder, with options as keywords; by default rotations only."""
    names = {field.name for field in fields(roba_colmap.Options)} & set(arguments)
    options = roba_colmap.Options(**{name: arguments.pop(name) for name in names})
    if (folder / "reference").exists():
        arguments.setdefault("reference_path", folder / "reference")
    return roba_colmap.refine(
        database_path=database and folder / database,
        input_path=model and folder / model,
        output_path=folder / output,
        options=options,
        **{"stop_after": "rotations", **arguments},
    )


def error_deg(rotations, reference):
    return aligned_errors_deg(rotations, reference).mean()


def error_of(report):
    return report.reference.after.mean_l1_deg


def difference_deg(first, second):
    """The largest, between two models that must have the same images."""
    comparison = roba_colmap.compare(first, second)
    assert comparison.only_in_model1 == comparison.only_in_model2 == []
    return comparison.max_l1_deg


def perturb(model, angle_deg, keep_centres=True, seed=0):
    turns = random_turns(np.random.default_rng(seed), model.num_frames(), angle_deg)
    for turn, frame_id in zip(turns, sorted(model.frames), strict=True):
        pose = model.frame(frame_id).rig_from_world
        rotation = pycolmap.Rotation3d(turn @ pose.rotation.matrix())
        translation = turn @ pose.translation if keep_centres else pose.translation
        model.frame(frame_id).rig_from_world = pycolmap.Rigid3d(rotation, translation)
    return model


def write(model, folder):
    folder.mkdir(parents=True, exist_ok=True)
    model.write(folder)
    return folder


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as connection, connection:
        if values or statement.startswith("SELECT"):
            return connection.execute(statement, values).fetchall()
        return connection.executescript(statement)


def snapshot(folder):
    """Everything below a folder, with a digest of each file."""
    return {
        str(path.relative_to(folder)): path.is_file()
        and hashlib.sha256(path.read_bytes()).hexdigest()
        for path in folder.rglob("*")
    }


def types_by_path(value, path=""):
    if isinstance(value, dict):
        return set().union(*(types_by_path(item, f"{path}/{key}") for key, item in value.items()))
    items = types_by_path(value[0], f"{path}/0") if isinstance(value, list) and value else set()
    return {(path, type(value).__name__), *items}


def centres_in(path):
    model = pycolmap.Reconstruction(path)
    return np.array([model.image(i).projection_center() for i in sorted(model.images)])


def rotations_in(path):
    model = pycolmap.Reconstruction(path)
    poses = (model.image(i).cam_from_world() for i in sorted(model.images))
    return np.array([pose.rotation.matrix() for pose in poses])


def centre_errors(path, truth):
    """After a similarity, in the truth's unit."""
    centres = centres_in(path)
    a, b = centres - centres.mean(axis=0), truth - truth.mean(axis=0)
    u, s, vt = np.linalg.svd(a.T @ b)
    return np.linalg.norm(s.sum() / np.sum(a**2) * a @ u @ vt - b, axis=1)


def make_drive(count=40, *, reach=4, turn_deg=0.0, density=25, seed=0, **arguments):
    """Forward along a street, one unit a frame, with each frame matched to the next few."""
    rng = np.random.default_rng(seed)
    heading = np.radians(turn_deg) * np.clip(np.arange(count + 15) / count, 0, 1)
    cam_from_world = exp(np.outer(-heading, [0, 1, 0]))
    path = np.cumsum(cam_from_world[:, 2], axis=0)
    beside = rng.uniform([-6, -4, 0], [6, 2, 1], (len(path), density, 3))
    beside[..., 0] += 2 * np.sign(beside[..., 0])
    points = (path[:, None] + beside @ cam_from_world).reshape(-1, 3)
    poses = random_turns(rng, count, 0.5) @ cam_from_world[:count], path[:count]
    scene = make_scene(count=count, poses=poses, points=points, max_depth=15, **arguments)
    return replace(scene, pairs=[p for p in scene.pairs if p.image2 - p.image1 <= reach])
