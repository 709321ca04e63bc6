"""Compare our rotations with COLMAP's averaged ones, and score both on the matches.

Usage: python compare_with_colmap.py DATABASE WORKSPACE
"""

import sys
from pathlib import Path

import roba_colmap

database_path, workspace = map(Path, sys.argv[1:])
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
