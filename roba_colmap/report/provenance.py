"""What a report needs so that its run can be repeated."""

from dataclasses import fields
from typing import Any

import numpy as np

from ..io.database import label_of
from ..io.inputs import Inputs
from ..options import Options
from ..version import VERSION


def provenance(inputs: Inputs, options: Options, **arguments: object) -> dict[str, Any]:
    """The report's fields `version`, `inputs` and `options`, named as the flags are.

    `arguments` are the settings of the entry point that `Options` does not hold.
    """
    paths = {
        "database_path": None if inputs.database is None else label_of(inputs.database),
        "input_path": inputs.model,
        "image_path": inputs.photos,
        "image_list_path": inputs.image_list,
        "reference_path": inputs.reference,
        "project_path": inputs.project,
    }
    paths |= {f"input_path{number}": path for number, path in enumerate(inputs.parts, 1)}
    settings = {field.name: getattr(options, field.name) for field in fields(options)} | arguments
    return {
        "version": VERSION,
        "inputs": {name: str(path) for name, path in paths.items() if path is not None},
        # JSON takes none of NumPy's integers and booleans, which `Options` accepts.
        "options": {name: np.asarray(value).tolist() for name, value in settings.items()},
    }
