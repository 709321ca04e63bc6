"""Hand what a job has found to COLMAP, as a cleaned copy of the database."""

from pathlib import Path

import numpy as np

from ..io.database import DatabaseSource
from ..io.database_copy import write_copy
from ..io.source import Source
from ..scene.diagnostics import Result
from ..structure.baselines import signed_directions


def write_cleaned_copy(
    database: DatabaseSource | None, path: Path, source: Source, result: Result
) -> None:
    graph = result.graph
    cam_from_world = result.diagnostics.refined_cam_from_world
    directions, _ = signed_directions(graph, cam_from_world, graph.fitted.baselines)
    directions[graph.fitted.is_pure_rotation] = 0.0
    first, second = cam_from_world[graph.pairs.T]
    cam2_from_cam1 = second @ first.mT, -np.einsum("pij,pj->pi", second, directions)
    models = [*map(source.model_of, result.models)]
    write_copy(database, path, graph, cam2_from_cam1, models, source.reconstruction.names)
