"""Render small photographs of textured planes, which COLMAP's SIFT can match."""

import numpy as np
import pycolmap
from PIL import ExifTags, Image
from scipy.ndimage import gaussian_filter, map_coordinates

WIDTH, HEIGHT, FOCAL_PX = 400, 300, 400.0
METRES_PER_UNIT = 10.0
# A room's corner and floor, as the points x with plane · x = 1.
_PLANES = np.array([[0.09, 0.0, 0.125], [-0.09, 0.0, 0.125], [0.0, 0.35, 0.04]])
_TEXELS_PER_UNIT, _METRES_PER_DEG = 40, 111_000


def true_camera():
    return pycolmap.Camera.create_from_model_name(1, "SIMPLE_PINHOLE", FOCAL_PX, WIDTH, HEIGHT)


def _texture():
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(1024, 1024)), 3.0, mode="wrap")
    return np.clip(128 + 50 * noise / noise.std(), 0, 255)


def _render(texture, cam_from_world, centre):
    y, x = np.mgrid[:HEIGHT, :WIDTH] + 0.5
    rays = np.dstack([x - WIDTH / 2, y - HEIGHT / 2, np.full_like(x, FOCAL_PX)]) @ cam_from_world
    nearness = np.max(rays @ _PLANES.T / (1.0 - _PLANES @ centre), axis=2)
    x, y, z = (centre + rays / nearness[..., None]).transpose(2, 0, 1)
    texels = _TEXELS_PER_UNIT * np.stack([y - 0.5 * z, 1.2 * x])
    grey = map_coordinates(texture, texels, order=1, mode="grid-wrap")
    return np.dstack([grey, 0.8 * grey, 0.5 * grey]).astype(np.uint8)


def _exif(centre):
    """The focal length, and a position near latitude and longitude 1."""
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.FocalLengthIn35mmFilm] = 35
    east_m, south_m, down_m = METRES_PER_UNIT * centre  # So the cameras look down.
    east, north = (30.0 + 3600.0 * each / _METRES_PER_DEG for each in (east_m, -south_m))
    position = {
        1: "N",
        2: (1.0, 0.0, north),
        3: "E",
        4: (1.0, 0.0, east),
        5: b"\0",
        6: 50.0 - down_m,
    }
    exif.get_ifd(ExifTags.IFD.GPSInfo).update(position)
    return exif


def photograph(folder, names, cam_from_world, centres):
    texture = _texture()
    for name, rotation, centre in zip(names, cam_from_world, centres, strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        image = Image.fromarray(_render(texture, rotation, centre))
        image.save(folder / name, quality=95, exif=_exif(centre))
