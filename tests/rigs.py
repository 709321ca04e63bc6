"""A scene that a rig of two cameras took."""

from dataclasses import replace

import numpy as np
import pycolmap
from scenes import (
    make_camera,
    make_poses,
    make_scene,
    save,
    sql,
)

from roba_colmap.linalg.rotations import exp

CAM2_FROM_RIG = pycolmap.Rigid3d(
    pycolmap.Rotation3d(exp(np.array([0.05, 0.3, -0.1]))), [-0.5, 0.05, 0.1]
)


def rig_scene(folder, known, connected=True, mount=CAM2_FROM_RIG):
    rotations, centres = make_poses(np.random.default_rng(0), "arc", 6)
    poses = []
    for rotation, centre in zip(rotations, centres, strict=True):
        rig_from_world = pycolmap.Rigid3d(pycolmap.Rotation3d(rotation), -rotation @ centre)
        poses += [rig_from_world, mount * rig_from_world]
    poses = (
        np.array([p.rotation.matrix() for p in poses]),
        np.array([p.inverse().translation for p in poses]),
    )
    scene = make_scene(count=12, camera=[make_camera(), make_camera(camera_id=2)] * 6, poses=poses)
    scene = replace(
        scene, pairs=[p for p in scene.pairs if connected or (p.image1 - p.image2) % 2 == 0]
    )
    path = save(scene, folder) / "database.db"
    blob = np.r_[np.roll(mount.rotation.quat, 1), mount.translation].tobytes()
    sql(path, "DELETE FROM rigs WHERE rig_id = 2; DELETE FROM frames WHERE frame_id % 2 = 0")
    sql(path, "UPDATE frame_data SET frame_id = frame_id - 1 WHERE frame_id % 2 = 0")
    sql(path, "INSERT INTO rig_sensors VALUES (1, 2, 0, ?)", blob if known else None)
    return scene
