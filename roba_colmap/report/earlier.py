"""What an earlier run has stored."""

import json
from pathlib import Path
from typing import Any

import numpy as np

REPORT_FILE = "report.json"


def load_result(path: Path, field: str) -> dict[str, Any]:
    """A JSON file of ours, which is known by having this field. Any other counts as empty."""
    try:
        content = json.loads(path.read_bytes()) if path.is_file() else {}
    except (OSError, ValueError, RecursionError):
        return {}
    is_ours = isinstance(content, dict) and {"format_version", "images", field} <= content.keys()
    return content if is_ours else {}


def stored_origin_wgs84(folder: Path, num_images: int) -> np.ndarray | None:
    """(3,) of a georeferenced model, from the report beside or above it that describes it."""
    folder = folder.resolve()
    for place, name in ((folder, "."), (folder.parent, folder.name)):
        report = load_result(place / REPORT_FILE, "models")
        try:
            for model in report.get("models", ()):
                if (model["folder"], model["num_images"]) == (name, num_images):
                    origin = np.array(report["georeference"]["origin"], float).reshape(3)
                    is_placed = "position" not in (model["left_open"] or ())
                    return origin if is_placed and np.isfinite(origin).all() else None
        except (LookupError, TypeError, ValueError):
            return None
    return None
