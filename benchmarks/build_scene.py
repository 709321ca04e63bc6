"""Build a scene for `evaluate_scenes.py` from photographs and surveyed cameras.

PHOTOS holds `images/NAME` and `gt_dense_cameras/NAME.camera`, as the scenes of Strecha et al. do.
A camera file has the rows of K, of the distortion and of world_from_cam, the centre and the size.
"""

import argparse
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap


def read_camera(path: Path, camera_id: int) -> tuple[pycolmap.Camera, pycolmap.Rigid3d]:
    values = np.array(path.read_text().split(), float)
    (fx, _, cx), (_, fy, cy), _ = values[:9].reshape(3, 3)
    width, height = values[24:26].astype(int)
    # The survey counts from the centre of the first pixel, and COLMAP from its corner.
    params = [fx, fy, cx + 0.5, cy + 0.5]
    camera = pycolmap.Camera(
        camera_id=camera_id, model="PINHOLE", width=width, height=height, params=params
    )
    u, _, vt = np.linalg.svd(values[12:21].reshape(3, 3).T)  # Six digits are not quite a rotation.
    return camera, pycolmap.Rigid3d(pycolmap.Rotation3d(u @ vt), -u @ vt @ values[21:24])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path, metavar="PHOTOS")
    parser.add_argument("scene", type=Path, metavar="SCENE", help="the folder to make")
    parser.add_argument("--guess_intrinsics", action="store_true", help="let COLMAP guess them")
    parser.add_argument("--max_image_size", type=int, default=1600)
    arguments = parser.parse_args()
    database_path = arguments.scene / "database.db"
    camera_paths = sorted(arguments.photos.glob("gt_dense_cameras/*.camera"))
    if not camera_paths:
        parser.error(f"no gt_dense_cameras/*.camera in {arguments.photos}")
    if database_path.exists():
        parser.error(f"{database_path} exists already")

    reference = pycolmap.Reconstruction()
    for index, path in enumerate(camera_paths, start=1):
        camera, cam_from_world = read_camera(path, index)
        reference.add_camera_with_trivial_rig(camera)
        image = pycolmap.Image(name=path.stem, camera_id=index, image_id=index)
        reference.add_image_with_trivial_frame(image, cam_from_world)
    (arguments.scene / "reference").mkdir(parents=True, exist_ok=True)
    reference.write(arguments.scene / "reference")

    reader = pycolmap.ImageReaderOptions()
    if not arguments.guess_intrinsics:
        reader.camera_model = "PINHOLE"
        reader.camera_params = reference.camera(1).params_to_string()
    extraction = pycolmap.FeatureExtractionOptions(max_image_size=arguments.max_image_size)
    extraction.sift.max_num_features = 4096
    pycolmap.extract_features(
        database_path,
        arguments.photos / "images",
        image_names=[path.stem for path in camera_paths],
        camera_mode=pycolmap.CameraMode.SINGLE,
        reader_options=reader,
        extraction_options=extraction,
    )
    verification = pycolmap.TwoViewGeometryOptions()
    verification.ransac.random_seed = 0
    pycolmap.match_exhaustive(database_path, verification_options=verification)
    with closing(sqlite3.connect(database_path)) as connection:
        connection.executescript("DELETE FROM descriptors; VACUUM")


if __name__ == "__main__":
    main()
