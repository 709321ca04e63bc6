#!/usr/bin/env bash
# Exchange files with the `colmap` program on PATH, such as Debian's 3.8: refine a database and a
# model that it wrote, and let it bundle-adjust and undistort our output, and map from our
# copy of the database. It needs no GPU and no display.
# Usage: scripts/check_colmap_program.sh FOLDER_OF_PHOTOGRAPHS
# ROBA_COLMAP may name an installed roba-colmap. Otherwise this checkout is installed into .venv.
set -euo pipefail
images="${1:?give a folder of overlapping photographs}"
root="$(cd "$(dirname "$0")/.." && pwd)"
command -v colmap >/dev/null || { echo "colmap is not on PATH; on Debian: apt-get install colmap" >&2; exit 1; }
[ -n "${ROBA_COLMAP:-}" ] || "$root/scripts/install.sh"
roba="${ROBA_COLMAP:-$root/.venv/bin/roba-colmap}"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
export QT_QPA_PLATFORM=offscreen

quietly() {
  echo "== colmap $1"
  colmap "$@" >"$work/log" 2>&1 || { cat "$work/log" >&2; exit 1; }
}

# COLMAP 3.13 renamed some flags, so its help gives their full names.
flag() {
  { colmap "$1" -h 2>&1 || true; } | grep -oE -- "--[A-Za-z]+\.$2" | sed -n 1p
}

colmap help 2>&1 | sed -n 1p
mkdir "$work/theirs" "$work/adjusted" "$work/again"
quietly feature_extractor --database_path "$work/database.db" --image_path "$images" \
  --ImageReader.single_camera 1 "$(flag feature_extractor use_gpu)" 0 \
  "$(flag feature_extractor max_image_size)" 1200 --SiftExtraction.max_num_features 2048
quietly exhaustive_matcher --database_path "$work/database.db" "$(flag exhaustive_matcher use_gpu)" 0
quietly mapper --database_path "$work/database.db" --image_path "$images" --output_path "$work/theirs"

echo "== Its database, against its model"
"$roba" refine --database_path "$work/database.db" --output_path "$work/ours" --reference_path "$work/theirs/0"
echo "== Its model"
"$roba" refine --input_path "$work/theirs/0" --output_path "$work/post-processed"

quietly bundle_adjuster --input_path "$work/ours" --output_path "$work/adjusted"
grep -E "Initial cost|Final cost|Termination" "$work/log"

echo "== Our mapper in place of its own"
"$roba" mapper --database_path "$work/database.db" --image_path "$images" \
  --output_path "$work/sparse" --Mapper.ba_global_function_tolerance=0.000001 \
  --output_database_path "$work/cleaned.db"
quietly image_undistorter --image_path "$images" --input_path "$work/sparse/0" \
  --output_path "$work/dense" --max_image_size 400

echo "== Its mapper on our copy of the database, against its model"
quietly mapper --database_path "$work/cleaned.db" --image_path "$images" --output_path "$work/again"
"$roba" compare --input_path1 "$work/again/0" --input_path2 "$work/theirs/0"

echo "== Its adjustment in place, against the one beside it"
quietly bundle_adjuster --input_path "$work/ours" --output_path "$work/ours"
"$roba" compare --input_path1 "$work/ours" --input_path2 "$work/adjusted"
echo "== Our output after its adjustment, against its model"
"$roba" compare --input_path1 "$work/adjusted" --input_path2 "$work/theirs/0"
