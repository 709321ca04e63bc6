"""COLMAP's own rotation averaging, exactly as its global mapper runs it."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pycolmap

from ..errors import InputError
from ..linalg.rotations import identities
from ..options import Options
from ..scene.view_graph import ViewGraph
from .assembly import reassemble
from .database import PAIR_ID_BASE
from .matches import Matches, StoredGeometry
from .model import CAMERA, Model, Rig
from .pycolmap_objects import write_images
from .records import blaming, doubles, make_pose
from .source import Source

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
    source: Source, graph: ViewGraph, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """(images, 3, 3) cam_from_world, and (images,) components: -1 for those that COLMAP rejects.

    pycolmap would write to the file, so it gets what was read from it as a database in memory.
    """
    path = source.label
    model = source.model
    matches = replace(source.matches, pairs=graph.pairs, ranges=graph.match_ranges)
    pipeline = _mapper_options(options)
    mapper = pipeline.mapper
    mapper.skip_track_establishment = mapper.skip_global_positioning = True
    mapper.skip_bundle_adjustment = mapper.skip_retriangulation = True
    models = pycolmap.ReconstructionManager()
    with closing(pycolmap.Database.open(":memory:")) as database:
        write_images(database, _without_idle_cameras(model), matches.keypoints)
        with blaming(path):
            _write_pairs(database, matches, graph.is_inlier, exactly=options.method == "colmap")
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
    database: pycolmap.Database, matches: Matches, is_inlier: np.ndarray, *, exactly: bool
) -> None:
    """Unless `exactly` as COLMAP would have them, the pairs that it skips are made usable."""
    configs = _CONFIGS if exactly else _CONFIGS - _SKIPPED_CONFIGS
    ids = np.array(matches.image_ids)[matches.pairs].tolist()
    for (first, second), (start, stop) in zip(ids, matches.ranges.tolist(), strict=True):
        stored = matches.geometries.get(PAIR_ID_BASE * first + second, StoredGeometry(-1))
        geometry = _without_placeholders(stored)
        geometry.config = _Config(stored.config) if stored.config in configs else _Config.CALIBRATED
        geometry.inlier_matches = matches.indices[start:stop][is_inlier[start:stop]]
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


def _without_idle_cameras(model: Model) -> Model:
    """The same images, in rigs of only the cameras that took one. COLMAP fails on any others."""
    model = model.keep_images(model.images)
    busy = {(CAMERA, image.camera_id) for image in model.images.values()}
    rigs = {}
    for rig_id, rig in model.rigs.items():
        poses = {rig.reference: pycolmap.Rigid3d(), **rig.sensor_from_rig}
        (reference, origin), *others = (item for item in poses.items() if item[0] in busy)
        rigs[rig_id] = Rig(
            reference,
            {s: None if p is None or origin is None else p * origin.inverse() for s, p in others},
        )
    return reassemble(model, rigs)
