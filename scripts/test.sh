#!/usr/bin/env bash
# Install into .venv, then lint, type-check and test. Arguments go to pytest.
# Tests on real data run if ROBA_COLMAP_DATA names a folder with scenes/, cases/, foreign/
# and photos/.
set -euo pipefail
[ -z "${ROBA_COLMAP_DATA:-}" ] || ROBA_COLMAP_DATA="$(cd "$ROBA_COLMAP_DATA" && pwd)"
cd "$(dirname "$0")/.."
scripts/install.sh "[test]"
# Meanwhile, as each test worker would else compile the kernels for itself.
.venv/bin/roba-colmap compile --progress 0 &
.venv/bin/ruff check .
.venv/bin/ruff format --check .
.venv/bin/mypy
.venv/bin/lint-imports --no-cache
wait $!
OPENBLAS_NUM_THREADS=1 .venv/bin/pytest --numprocesses auto --maxprocesses 4 "$@"
