"""The flags of the commands that compare poses."""

from collections.abc import Callable

from .parser import Parser


def add_evaluation_commands(command: Callable[[str, str], Parser]) -> None:
    compare = command("compare", "compare the poses of two models, by image name")
    compare.path("input_path1", "MODEL", "a model; its translations may be NaN", required=True)
    compare.path("input_path2", "MODEL", "another model", required=True)
    compare.path("database_path", "DB", "also score both models on these matches")
    compare.path(
        "output_path",
        "DIR",
        "folder for comparison.json, and comparison.png if matplotlib is there",
    )
    compare.path("plot_path", "FILE", "draw the figure here instead, as .png, .pdf or .svg")
