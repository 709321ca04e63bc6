"""COLMAP's own rotation averaging, exactly as its global mapper runs it."""

import struct
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError
from ..options import Options
from .connection import columns_of, open_database
from .database import PAIR_ID_BASE, doubles
from .matches import Matches
from .records import count_params, make_camera, make_pose, model_name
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
    path: Path, reconstruction: pycolmap.Reconstruction, matches: Matches, options: Options
) -> list[pycolmap.Reconstruction]:
    """One model for each component, without the images that COLMAP rejects.

    pycolmap would write to the file, so it gets what was read from it as a database in memory.
    """
    pipeline = global_mapper_options(options)
    mapper = pipeline.mapper
    mapper.skip_track_establishment = mapper.skip_global_positioning = True
    mapper.skip_bundle_adjustment = mapper.skip_retriangulation = True
    reconstruction = without_idle_cameras(reconstruction)
    models = pycolmap.ReconstructionManager()
    with closing(pycolmap.Database.open(":memory:")) as database:
        write_images(
            database, reconstruction, dict(zip(matches.image_ids, matches.keypoints, strict=True))
        )
        _write_pairs(database, path, matches)
        try:
            pycolmap.GlobalPipeline(pipeline, database, models).run()
        except (ValueError, RuntimeError, IndexError) as error:
            cause = " ".join(str(error).split())
            raise InputError(
                f"{path}: COLMAP's averaging failed ({cause}); try method robust"
            ) from error
    return [models.get(i) for i in range(models.size())]


def write_images(
    database: pycolmap.Database,
    reconstruction: pycolmap.Reconstruction,
    keypoints: dict[int, np.ndarray],
) -> None:
    """Fill an empty database with everything but pairs, under the reconstruction's ids."""
    for camera_id in sorted(reconstruction.cameras):
        database.write_camera(reconstruction.camera(camera_id), use_camera_id=True)
    for rig_id in sorted(reconstruction.rigs):
        database.write_rig(reconstruction.rig(rig_id), use_rig_id=True)
    for frame_id in sorted(reconstruction.frames):
        database.write_frame(reconstruction.frame(frame_id), use_frame_id=True)
    for image_id in sorted(reconstruction.images):
        database.write_image(reconstruction.image(image_id), use_image_id=True)
    for image_id, pixels in keypoints.items():
        database.write_keypoints(image_id, np.asarray(pixels, np.float32))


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
