"""Refine the rotations of a sparse model from its own tracks, and name the doubtful images.

Usage: python post_process.py MODEL OUTPUT
"""

import sys

import roba_colmap

model_path, output_path = sys.argv[1:]
report = roba_colmap.refine(input_path=model_path, output_path=output_path)

error = report.reprojection_error_px
print(f"Reprojection error: {error.before:.2f} px before, {error.after:.2f} px after")
for image in report.images:
    if image.status != "ok":
        print(f"{image.name}: {image.status}")
