"""Global structure from motion from photographs, with refined rotations."""

import argparse
from contextlib import closing
from pathlib import Path

import pycolmap

import roba_colmap

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("images", type=Path, help="a folder of overlapping photographs")
parser.add_argument("workspace", type=Path, help="a folder for the database and the model")
arguments = parser.parse_args()
images = arguments.images
workspace = arguments.workspace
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

    # Nothing has calibrated these cameras yet, so refine them with the rotations. COLMAP's tracks
    # also follow the false pairs, so build them again.
    refinement = roba_colmap.Options(refine_intrinsics=True)
    print(roba_colmap.refine_rotations(model, database, refinement, rebuild_tracks=True))

pycolmap.run_global_positioning(mapper.get_global_positioning(), pycolmap.PoseGraph(), model)
pycolmap.ObservationManager(model).filter_all_points3D(max_reproj_error=8.0, min_tri_angle=1.0)
pycolmap.bundle_adjustment(model, mapper.get_bundle_adjustment())
model.write(workspace)
print(model.summary())
