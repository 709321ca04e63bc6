"""COLMAP's own rotation averaging, exactly as its global mapper runs it."""

import struct
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError
from ..io.connection import columns_of, open_database
from ..io.database import PAIR_ID_BASE, doubles
from ..io.matches import Matches
from ..io.model import Model
from ..io.records import count_params, make_camera, make_pose, model_name
from ..options import Options
from ..solver.linalg.rotations import identities
from .reconstruction import write_images
from .rigs import without_idle_cameras

_Config = pycolmap.TwoViewGeometryConfiguration
_DECOMPOSABLE_CONFIGS = {
    int(config)
    for config in _Config.__members__.values()
    if config not in (_Config.UNDEFINED, _Config.MULTIPLE)
}
_STORED_COLUMNS = ("F", "E", "H", "qvec", "tvec", "camera1", "camera2")
_CAMERA_HEADER = struct.Struct("<IiQQ?Q")  # Id, model, width, height, prior, number of parameters.


def global_mapper_options(options: Options) -> pycolmap.GlobalPipelineOptions:
    pipeline = pycolmap.GlobalPipelineOptions()
    pipeline.min_num_matches, pipeline.min_model_size = options.min_num_matches, 2
    for target in (pipeline, pipeline.mapper):
        target.num_threads, target.random_seed = options.num_threads, options.random_seed
    return pipeline


def average_as_colmap(
    path: Path, model: Model, matches: Matches, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """(images, 3, 3) cam_from_world, and (images,) components: -1 for those that COLMAP rejects.

    pycolmap would write to the file, so it gets what was read from it as a database in memory.
    """
    pipeline = global_mapper_options(options)
    mapper = pipeline.mapper
    mapper.skip_track_establishment = mapper.skip_global_positioning = True
    mapper.skip_bundle_adjustment = mapper.skip_retriangulation = True
    models = pycolmap.ReconstructionManager()
    with closing(pycolmap.Database.open(":memory:")) as database:
        write_images(database, without_idle_cameras(model), matches.keypoints)
        _write_pairs(database, path, matches)
        try:
            pycolmap.GlobalPipeline(pipeline, database, models).run()
        except (ValueError, RuntimeError, IndexError) as error:
            cause = " ".join(str(error).split())
            raise InputError(
                f"{path}: COLMAP's averaging failed ({cause}); try method robust"
            ) from error
    cam_from_world, component = identities(len(model.images)), np.full(len(model.images), -1)
    for label in range(models.size()):
        averaged = models.get(label)
        image_ids = averaged.reg_image_ids()
        images = np.searchsorted(matches.image_ids, image_ids)
        poses = (averaged.image(i).cam_from_world() for i in image_ids)
        cam_from_world[images], component[images] = [p.rotation.matrix() for p in poses], label
    return cam_from_world, component


def _write_pairs(database: pycolmap.Database, path: Path, matches: Matches) -> None:
    ids = np.array(matches.image_ids)[matches.pairs]
    ranges = dict(zip((ids @ [PAIR_ID_BASE, 1]).tolist(), matches.ranges.tolist(), strict=True))
    with open_database(path) as connection:
        present = columns_of(connection, "two_view_geometries")
        blobs = [f"CAST({name} AS BLOB)" if name in present else "NULL" for name in _STORED_COLUMNS]
        query = f"SELECT pair_id, config, {', '.join(blobs)} FROM two_view_geometries"
        for pair_id, config, *stored in connection.execute(query):
            if pair_id in ranges:
                geometry = _geometry(config, dict(zip(_STORED_COLUMNS, stored, strict=True)))
                geometry.inlier_matches = matches.indices[slice(*ranges[pair_id])]
                database.write_two_view_geometry(*divmod(pair_id, PAIR_ID_BASE), geometry)


def _geometry(config: int, stored: dict[str, bytes | None]) -> pycolmap.TwoViewGeometry:
    """Without placeholders, so that COLMAP fits what is missing to the matches."""
    geometry = pycolmap.TwoViewGeometry()
    geometry.config = _Config(config) if config in _DECOMPOSABLE_CONFIGS else _Config.CALIBRATED
    for name in ("F", "E", "H"):
        if blob := stored[name]:
            matrix = np.reshape(doubles(blob, f"a pair's {name}", 9), (3, 3))
            if matrix.any() and np.isfinite(matrix).all() and not np.array_equal(matrix, np.eye(3)):
                setattr(geometry, name, matrix)
    if stored["qvec"] and stored["tvec"]:
        pose = doubles(stored["qvec"] + stored["tvec"], "a pair's pose", 7)
        if any(pose[:4]) and any(pose[1:]) and np.isfinite(pose).all():
            geometry.cam2_from_cam1 = make_pose(pose, "a pair")
    for name in ("camera1", "camera2"):
        if blob := stored[name]:
            setattr(geometry, name, _pair_camera(blob))
    return geometry


def _pair_camera(blob: bytes) -> pycolmap.Camera:
    """The intrinsics that COLMAP estimated for one pair, and decomposes its matrix with."""
    if len(blob) < _CAMERA_HEADER.size:
        raise ValueError("a pair's camera is cut short")
    camera_id, model_id, width, height, prior, _ = _CAMERA_HEADER.unpack_from(blob)
    model = model_name(model_id)
    params = doubles(blob[_CAMERA_HEADER.size :], "a pair's camera", count_params(model))
    camera = make_camera(camera_id, model, width, height, params)
    camera.has_prior_focal_length = prior
    return camera
