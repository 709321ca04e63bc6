"""COLMAP's own rotation averaging, exactly as its global mapper runs it."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError
from ..io.database import PAIR_ID_BASE
from ..io.matches import Matches, StoredGeometry
from ..io.model import Model
from ..io.records import blaming, doubles, make_pose
from ..options import Options
from ..solver.linalg.rotations import identities
from .reconstruction import write_images
from .rigs import without_idle_cameras

_Config = pycolmap.TwoViewGeometryConfiguration
_CONFIGS = {int(config) for config in _Config.__members__.values()}
# COLMAP's averaging skips pairs of these configurations, unless they store a pose.
_SKIPPED_CONFIGS = {int(_Config.UNDEFINED), int(_Config.MULTIPLE)}


def _mapper_options(options: Options) -> pycolmap.GlobalPipelineOptions:
    pipeline = pycolmap.GlobalPipelineOptions()
    pipeline.min_num_matches = options.min_num_matches
    pipeline.min_model_size = 2
    for target in (pipeline, pipeline.mapper):
        target.num_threads = options.num_threads
        target.random_seed = options.random_seed
    return pipeline


def average_as_colmap(
    path: Path, model: Model, matches: Matches, believed: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """(images, 3, 3) cam_from_world, and (images,) components: -1 for those that COLMAP rejects.

    pycolmap would write to the file, so it gets what was read from it as a database in memory.
    """
    pipeline = _mapper_options(options)
    mapper = pipeline.mapper
    mapper.skip_track_establishment = mapper.skip_global_positioning = True
    mapper.skip_bundle_adjustment = mapper.skip_retriangulation = True
    models = pycolmap.ReconstructionManager()
    with closing(pycolmap.Database.open(":memory:")) as database:
        write_images(database, without_idle_cameras(model), matches.keypoints)
        with blaming(path):
            _write_pairs(database, matches, believed, exactly=options.method == "colmap")
        try:
            pycolmap.GlobalPipeline(pipeline, database, models).run()
        except (ValueError, RuntimeError, IndexError) as error:
            cause = " ".join(str(error).split())
            raise InputError(
                f"{path}: COLMAP's averaging failed ({cause}); try method robust"
            ) from error
    cam_from_world = identities(len(model.images))
    component = np.full(len(model.images), -1)
    for label in range(models.size()):
        averaged = models.get(label)
        image_ids = averaged.reg_image_ids()
        images = np.searchsorted(matches.image_ids, image_ids)
        poses = (averaged.image(i).cam_from_world() for i in image_ids)
        cam_from_world[images] = [p.rotation.matrix() for p in poses]
        component[images] = label
    return cam_from_world, component


def _write_pairs(
    database: pycolmap.Database, matches: Matches, believed: np.ndarray, *, exactly: bool
) -> None:
    """Unless `exactly` as COLMAP would have them, the pairs that it skips are made usable."""
    configs = _CONFIGS if exactly else _CONFIGS - _SKIPPED_CONFIGS
    ids = np.array(matches.image_ids)[matches.pairs].tolist()
    for (first, second), (start, stop) in zip(ids, matches.ranges.tolist(), strict=True):
        stored = matches.geometries.get(PAIR_ID_BASE * first + second, StoredGeometry(-1))
        geometry = _without_placeholders(stored)
        geometry.config = _Config(stored.config) if stored.config in configs else _Config.CALIBRATED
        geometry.inlier_matches = matches.indices[start:stop][believed[start:stop]]
        database.write_two_view_geometry(first, second, geometry)


def _without_placeholders(stored: StoredGeometry) -> pycolmap.TwoViewGeometry:
    """COLMAP fits what is missing to the matches."""
    geometry = pycolmap.TwoViewGeometry()
    for name, blob in zip("FEH", stored.matrices, strict=True):
        if blob:
            matrix = np.reshape(doubles(blob, f"a pair's {name}", 9), (3, 3))
            if matrix.any() and np.isfinite(matrix).all() and not np.array_equal(matrix, np.eye(3)):
                setattr(geometry, name, matrix)
    if stored.pose:
        pose = doubles(stored.pose, "a pair's pose", 7)
        if any(pose[:4]) and any(pose[1:]) and np.isfinite(pose).all():
            geometry.cam2_from_cam1 = make_pose(pose, "a pair")
    geometry.camera1, geometry.camera2 = stored.cameras
    return geometry
