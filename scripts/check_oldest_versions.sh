#!/usr/bin/env bash
# Install exactly the oldest versions that pyproject.toml allows into a temporary environment, and
# run the demo and a figure with them. PYTHON chooses the interpreter; those versions have wheels
# for Python 3.10 to 3.12.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT

"${PYTHON:-python3}" -m venv "$work/venv"
grep -E '^(dependencies|plot) = ' "$root/pyproject.toml" | grep -oE '[a-z]+>=[0-9.]+' |
  sed 's/>=/==/' | tee "$work/oldest.txt"
mkdir "$work/source"
cp -R "$root/roba_colmap" "$root/pyproject.toml" "$root/README.md" "$work/source"
"$work/venv/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: \
  --constraint "$work/oldest.txt" "$work/source[plot]"

cd "$work"
export NUMBA_CACHE_DIR="$work/cache"
unset PYTHONPATH
venv/bin/roba-colmap demo --output_path demo
venv/bin/roba-colmap refine --input_path demo --database_path demo/simulation/database.db \
  --output_path adjusted --stop_after bundle_adjustment --plot_path report.png
venv/bin/roba-colmap compare --input_path1 adjusted --input_path2 demo/simulation/reference \
  --output_path compared
echo "The oldest versions work."
