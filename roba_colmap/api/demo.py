"""Run the whole job on a scene from the paper's simulation, beside COLMAP's averaging."""

import tempfile
from dataclasses import replace
from pathlib import Path

from ..io.folders import check_writable, replacing
from ..io.model_folder import MODEL_FILES
from ..io.paper_simulation import SETTINGS, simulate
from ..io.simulated import write_database, write_truth
from ..options import Options
from ..report.figure_file import can_plot
from ..report.format import errors_table
from ..support.messages import held_warnings
from .paths import expanding_home
from .refine import refine

_SETTING = "Fewer views"


@expanding_home
def run_demo(output_path: str | None, options: Options) -> str:
    """Return the text to show. Without `output_path`, nothing is kept."""
    with tempfile.TemporaryDirectory(prefix="roba-colmap-") as temporary:
        output = Path(temporary if output_path is None else output_path)
        check_writable(output, MODEL_FILES)
        scene = simulate(SETTINGS[_SETTING], max(options.random_seed, 0))
        folder = output / "simulation"
        with replacing(folder) as new:
            write_database(new / "database.db", scene)
        write_truth(folder / "reference", scene)
        database = folder / "database.db"
        reference = folder / "reference"
        with held_warnings():
            theirs = refine(
                database_path=database,
                output_path=folder / "colmap",
                reference_path=reference,
                stop_after="rotations",
                options=replace(options, method="colmap"),
            )
        figure = output / "report.png" if output_path is not None and can_plot() else None
        ours = refine(
            database_path=database,
            output_path=output,
            reference_path=reference,
            plot_path=figure,
            options=options,
        )
    assert theirs.reference and ours.reference
    parts = [
        f'The paper\'s simulation "{_SETTING}": {len(scene.centres)} cameras on a circle.',
        str(replace(ours, reference=None)),
        errors_table({"COLMAP": theirs.reference.after, "ROBA": ours.reference.after}),
    ]
    if output_path is not None:
        parts.append(f"The model is in {output}, and the scene and COLMAP's result in {folder}.")
    if figure:
        parts[-1] += f"\nThe figure is {figure}."
    return "\n\n".join(parts)
