"""Draw COLMAP's global mapper's model of a capture beside ours, both from above.

CAPTURE is a folder that `stress.py` has run that mapper on.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import roba_colmap
from roba_colmap.io.conversion import read_reconstruction
from roba_colmap.linalg.similarity import fit_similarity
from roba_colmap.report import panels
from roba_colmap.report.figure_file import figure_at
from roba_colmap.report.overhead import from_above


def draw(axes, folder: Path, title: str, rejected: list[tuple[str, str]]) -> None:
    model = read_reconstruction(folder)
    view = from_above(model, {})
    points = fit_similarity(model.centres, view.centres).apply(model.points.xyz)
    near = np.linalg.norm(points, axis=1) < 1.5 * np.linalg.norm(view.centres, axis=1).max()
    axes.scatter(*points[near, :2].T, s=0.5, color="black", linewidths=0)
    panels.draw_cameras(axes, view, {}, "", rejected=rejected)
    axes.set(title=title, xlabel="", xticks=[], yticks=[])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capture", type=Path, metavar="CAPTURE")
    parser.add_argument("figure", type=Path, metavar="FIGURE")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as output, figure_at(arguments.figure) as figure:
        report = roba_colmap.mapper(
            database_path=arguments.capture / "database.db", output_path=output
        )
        rejected = [(pair.name1, pair.name2) for pair in report.rejected_pairs]
        figure.set_size_inches(10, 4.6)
        left, right = figure.subplots(1, 2)
        draw(left, arguments.capture / "global" / "0", "COLMAP's global mapper", [])
        draw(right, Path(output, "0"), "roba_colmap", rejected)


if __name__ == "__main__":
    main()
