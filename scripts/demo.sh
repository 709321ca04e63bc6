#!/usr/bin/env bash
# Install into .venv, with what figures need, and run the demo. Arguments go to `roba-colmap demo`.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
"$root/scripts/install.sh" "[plot]"
exec "$root/.venv/bin/roba-colmap" demo "$@"
