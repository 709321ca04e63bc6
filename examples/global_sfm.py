"""Global structure from motion from photographs, with refined rotations.

Usage: python global_sfm.py IMAGES WORKSPACE
"""

import sys
from contextlib import closing
from pathlib import Path

import pycolmap

import roba_colmap

images, workspace = map(Path, sys.argv[1:])
workspace.mkdir(parents=True, exist_ok=True)
database_path = workspace / "database.db"

extraction = pycolmap.FeatureExtractionOptions(max_image_size=1200)
extraction.sift.max_num_features = 2048
pycolmap.extract_features(
    database_path, images, camera_mode=pycolmap.CameraMode.SINGLE, extraction_options=extraction
)
pycolmap.match_exhaustive(database_path)

# COLMAP's global mapper, stopped after rotation averaging and track building.
options = pycolmap.GlobalPipelineOptions(random_seed=0)
mapper = options.mapper
mapper.skip_global_positioning = mapper.skip_bundle_adjustment = mapper.skip_retriangulation = True
models = pycolmap.ReconstructionManager()
with closing(pycolmap.Database.open(database_path)) as database:
    pycolmap.GlobalPipeline(options, database, models).run()
model = models.get(0)

# Nothing has calibrated these cameras yet, so refine them with the rotations.
print(
    roba_colmap.refine_rotations(model, database_path, roba_colmap.Options(refine_intrinsics=True))
)

pycolmap.run_global_positioning(mapper.get_global_positioning(), pycolmap.PoseGraph(), model)
pycolmap.ObservationManager(model).filter_all_points3D(max_reproj_error=8.0, min_tri_angle=1.0)
pycolmap.bundle_adjustment(model)
model.write(workspace)
print(model.summary())
