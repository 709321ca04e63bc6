"""Refine the rotations of a sparse model from its own tracks, and name the doubtful images."""

import argparse

import roba_colmap

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("model", help="the folder of a COLMAP model with points")
parser.add_argument("output", help="a folder for the refined model")
arguments = parser.parse_args()

report = roba_colmap.refine(input_path=arguments.model, output_path=arguments.output)

error = report.reprojection_error_px
print(f"Reprojection error: {error.before:.2f} px before, {error.after:.2f} px after")
for image in report.images:
    if image.doubtful:
        print(f"{image.name}: {image.verdict}, as {image.reason}")
print(report.conclusion)
