"""Write poses in each format that we read, for the tests and the fuzzer.

It follows the formats' descriptions, and shares no code with the readers.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

FLIP = np.diag([1.0, -1.0, -1.0])  # Between COLMAP's and OpenGL's camera axes.
START_S = 1403636579


class Poses(NamedTuple):
    names: list[str]
    cam_from_world: np.ndarray  # (images, 3, 3)
    centres: np.ndarray  # (images, 3)

    def each(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        return zip(*self, strict=True)

    def select(self, images: Iterable[int]) -> "Poses":
        images = list(images)
        names = [self.names[i] for i in images]
        return Poses(names, self.cam_from_world[images], self.centres[images])


def random_poses(count: int, seed: int = 0) -> Poses:
    """A wandering camera at 20 Hz. Its images are named by their times in nanoseconds."""
    rng = np.random.default_rng(seed)
    names = [f"{START_S * 10**9 + i * 50_000_000}.png" for i in range(count)]
    turns = Rotation.from_rotvec(rng.normal(0, 0.3, (count, 3)).cumsum(axis=0))
    return Poses(names, turns.as_matrix(), rng.normal(0, 1, (count, 3)).cumsum(axis=0))


def row(*parts: object, separator: str = " ") -> str:
    return separator.join(str(value) for part in parts for value in np.ravel(part).tolist())


def wxyz(rotation: np.ndarray) -> np.ndarray:
    return Rotation.from_matrix(rotation).as_quat(scalar_first=True)


def _tum(poses: Poses) -> Iterator[str]:
    for name, rotation, centre in poses.each():
        yield row(f"{int(name[:-4]) / 1e9:.6f}", centre, np.roll(wxyz(rotation.T), -1))


def _euroc(poses: Poses) -> Iterator[str]:
    for name, rotation, centre in poses.each():
        yield row(name[:-4], centre, wxyz(rotation.T), np.zeros(9), separator=",")


def _kitti(poses: Poses) -> Iterator[str]:
    for _, rotation, centre in poses.each():
        yield row(np.column_stack([rotation.T, centre]))


def _bundler(poses: Poses) -> Iterator[str]:
    yield from ("# Bundle file v0.3", f"{len(poses.names)} 1")
    for _, rotation, centre in poses.each():
        yield from ("800.5 0 0", *map(row, FLIP @ rotation), row(-FLIP @ rotation @ centre))
    yield from ("0.5 1 2", "255 255 255", "2 0 7 1.5 2.5 1 9 3.5 4.5")


def _nvm(poses: Poses) -> Iterator[str]:
    yield from ("NVM_V3", "", str(len(poses.names)))
    for name, rotation, centre in poses.each():
        yield f"{name}\t{row(800.5, wxyz(rotation), centre, 0, 0)}"
    yield from ("", "1", "0.5 1 2 255 255 255 2 0 7 1.5 2.5 1 9 3.5 4.5", "", "0")


def _bal(poses: Poses) -> Iterator[str]:
    yield from (f"{len(poses.names)} 1 2", "0 0 1.5 2.5", "1 0 3.5 4.5")
    for _, rotation, centre in poses.each():
        rotvec = Rotation.from_matrix(FLIP @ rotation).as_rotvec()
        yield from row(rotvec, -FLIP @ rotation @ centre, 800.5, 0, 0).split()
    yield from ("0.5", "1", "2")


def _strecha(poses: Poses) -> Iterator[str]:
    ((_, rotation, centre),) = poses.each()
    yield from ("800.5 0 500", "0 800.5 400", "0 0 1", "0 0 0")
    yield from (*map(row, rotation.T), row(centre), "1000 800")


def _transforms(poses: Poses) -> Iterator[str]:
    applied = np.array([[0, 0, 1, 5], [1, 0, 0, 6], [0, 1, 0, 7], [0, 0, 0, 1.0]])
    frames = []
    for name, rotation, centre in poses.each():
        matrix = applied @ np.vstack([np.column_stack([rotation.T @ FLIP, centre]), [0, 0, 0, 1]])
        matrix[:3, 3] *= 0.25
        frames.append({"file_path": f"./images/{name}", "transform_matrix": matrix.tolist()})
    content = {"frames": frames, "applied_transform": applied[:3].tolist(), "applied_scale": 0.25}
    yield from json.dumps(content, indent=1).splitlines()


def _csv(poses: Poses) -> Iterator[str]:
    yield "name,qw,qx,qy,qz,tx,ty,tz"
    for name, rotation, centre in poses.each():
        yield row(name, wxyz(rotation), -rotation @ centre, separator=",")


class Format(NamedTuple):
    name: str  # Of the file, or of the folder of files.
    lines: Callable[[Poses], Iterator[str]]


FORMATS = {
    "bal": Format("problem.txt", _bal),
    "bundler": Format("bundle.out", _bundler),
    "csv": Format("poses.csv", _csv),
    "euroc": Format("data.csv", _euroc),
    "kitti": Format("00.txt", _kitti),
    "nvm": Format("model.nvm", _nvm),
    "strecha": Format("cameras", _strecha),
    "transforms": Format("transforms.json", _transforms),
    "tum": Format("groundtruth.txt", _tum),
}


def write_poses(folder: Path, format: str, poses: Poses) -> Path:
    """Returns the path to read. TUM and EuRoC need the names of `random_poses`."""
    path = folder / FORMATS[format].name
    files = {path: poses}
    if format == "strecha":
        files = {path / f"{name}.camera": poses.select([i]) for i, name in enumerate(poses.names)}
    for file, content in files.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("".join(f"{line}\n" for line in FORMATS[format].lines(content)), "utf-8")
    if format == "bundler":
        (folder / "list.txt").write_text("".join(f"{name} 0 800.5\n" for name in poses.names))
    return path
