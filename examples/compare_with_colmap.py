"""Compare our rotations with COLMAP's averaged ones, and score both on the matches."""

import argparse
from pathlib import Path

import roba_colmap

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("database", type=Path, help="a COLMAP database with verified matches")
parser.add_argument("workspace", type=Path, help="a folder for both models and the comparison")
arguments = parser.parse_args()
database_path = arguments.database
workspace = arguments.workspace

for method in ("colmap", "robust"):
    roba_colmap.refine(
        database_path=database_path,
        output_path=workspace / method,
        stop_after="rotations",
        options=roba_colmap.Options(method=method),
    )
print(
    roba_colmap.compare(
        workspace / "colmap",
        workspace / "robust",
        database_path=database_path,
        output_path=workspace,
    )
)
