"""The tables of an open `pycolmap.Database`, through its own connection."""

from collections.abc import Iterator

import numpy as np
import pycolmap

from .matches import StoredGeometry
from .model import CAMERA, Frame, Rig, Sensor, StoredPosition
from .names import name_of
from .records import ImageRecord, Records, make_camera, make_pose, make_sensor, pose_values


class ObjectTables:
    def __init__(self, database: pycolmap.Database) -> None:
        self._database = database
        # A transaction would deadlock within the caller's own. Instead the pairs come first, from
        # one query: whatever they refer to was committed before them.
        self._pairs = dict(zip(*database.read_two_view_geometries(), strict=True))

    def records(self) -> Records:
        records = Records()
        for found in self._database.read_all_cameras():
            size = found.width, found.height
            camera = make_camera(found.camera_id, found.model_name, *size, found.params.tolist())
            camera.has_prior_focal_length = found.has_prior_focal_length
            records.cameras[found.camera_id] = camera
        for image in sorted(self._database.read_all_images(), key=lambda image: image.image_id):
            records.images[image.image_id] = ImageRecord(name_of(image), image.camera_id)
        for rig in self._database.read_all_rigs():
            poses = {
                _sensor(sensor): pose and make_pose(pose_values(pose), f"rig {rig.rig_id}")
                for sensor, pose in rig.non_ref_sensors.items()
            }
            records.rigs[rig.rig_id] = Rig(_sensor(rig.ref_sensor_id), poses)
        for frame in self._database.read_all_frames():
            data = sorted((_sensor(datum.sensor_id), datum.id) for datum in frame.data_ids)
            records.frames[frame.frame_id] = Frame(frame.rig_id, None, tuple(data))
        return records

    def keypoints(self, records: Records) -> Iterator[tuple[int, np.ndarray]]:
        for image_id in records.images:
            if len(keypoints := self._database.read_keypoints(image_id)):
                yield image_id, keypoints

    def pairs(self) -> Iterator[tuple[int, int, int, bytes]]:
        for pair_id, pair in sorted(self._pairs.items()):
            matches = pair.inlier_matches
            yield pair_id, len(matches), int(pair.config), matches.tobytes()

    def raw_matches(self, pair_id: int) -> bytes:
        return self._database.read_matches(*pycolmap.pair_id_to_image_pair(pair_id)).tobytes()

    def geometries(self) -> Iterator[tuple[int, StoredGeometry]]:
        for pair_id, pair in self._pairs.items():
            matrices = tuple(b"" if m is None else m.tobytes() for m in (pair.F, pair.E, pair.H))
            given = pair.cam2_from_cam1
            pose = b"" if given is None else np.array(pose_values(given)).tobytes()
            cameras = pair.camera1, pair.camera2
            yield pair_id, StoredGeometry(int(pair.config), matrices, pose, cameras)

    def gravity(self) -> Iterator[tuple[int, np.ndarray]]:
        for prior in self._database.read_all_pose_priors():
            if int(prior.corr_data_id.sensor_id.type) == CAMERA:
                yield prior.corr_data_id.id, np.array(prior.gravity)

    def positions(self) -> Iterator[tuple[int, StoredPosition]]:
        for prior in self._database.read_all_pose_priors():
            if int(prior.corr_data_id.sensor_id.type) == CAMERA:
                xyz, covariance = np.array(prior.position), np.array(prior.position_covariance)
                system = int(prior.coordinate_system)
                yield prior.corr_data_id.id, StoredPosition(xyz, covariance, system)

    def prior_rotations(self) -> Iterator[tuple[int, np.ndarray]]:
        return iter(())  # pycolmap does not read the old columns.

    def has_pairs(self) -> bool:
        return bool(self._database.num_verified_image_pairs())

    def has_raw_matches(self) -> bool:
        return bool(self._database.num_matched_image_pairs())


def _sensor(sensor: pycolmap.sensor_t) -> Sensor:
    return make_sensor(int(sensor.type), sensor.id)
