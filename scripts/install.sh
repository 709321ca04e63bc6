#!/usr/bin/env bash
# Install this checkout into its own .venv. The argument names extras, as in "[plot]".
set -euo pipefail
cd "$(dirname "$0")/.."
python="${PYTHON:-python3}"
"$python" -c 'import sys; sys.exit("roba_colmap needs Python 3.10 or newer; set PYTHON" if sys.version_info < (3, 10) else 0)'
[ -x .venv/bin/pip ] || "$python" -m venv .venv
echo "Installing into $PWD/.venv" >&2
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".${1:-}"
