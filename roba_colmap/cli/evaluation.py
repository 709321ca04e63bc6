"""The flags of the commands that compare poses."""

import argparse
import os
from collections.abc import Callable
from typing import Any, get_args

from ..options import Method, Stage
from .parser import Parser

_FORMATS = "bal, bundler, csv, euroc, kitti, nvm, strecha, transforms or tum"
_CONVENTIONS = "as in world_from_cam, opengl or xyzw, joined by commas"
_IMAGE_LIST = "names for the rows of a file that has none, or else the images to use"


class _ByLabel(argparse.Action):
    """Collects words such as LABEL=VALUE. The flag may come more than once."""

    def __call__(self, parser: Any, namespace: Any, words: Any, flag: str | None = None) -> None:
        found = vars(namespace).setdefault(self.dest, {})
        for word in words:
            label, value = self.split(word)
            if not label or not value:
                parser.error(f"{flag}: expected {self.metavar}, not {word!r}")
            if label in found:
                parser.error(f"{flag}: the label {label} comes twice")
            found[label] = value

    def split(self, word: str) -> tuple[str, str]:
        label, _, value = word.partition("=")
        return label, value


class _PathsByLabel(_ByLabel):
    def split(self, word: str) -> tuple[str, str]:
        """A path without a label is its own, even one such as runs/lr=0.1."""
        label, value = super().split(word)
        is_path = "=" not in word or "/" in label or os.path.lexists(word)
        return (word, word) if is_path else (label, value)


class _Words(argparse.Action):
    """Collects words, between blanks or commas."""

    def __call__(self, parser: Any, namespace: Any, words: Any, flag: str | None = None) -> None:
        vars(namespace).setdefault(self.dest, []).extend(" ".join(words).replace(",", " ").split())


def _angles(word: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, word.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected angles such as 5,15,30, not {word!r}") from None


def add_evaluation_commands(command: Callable[[str, str], Parser]) -> None:
    _add_compare(command("compare", "compare the poses of two models or pose files"))
    _add_evaluate(command("evaluate", "measure several results against a reference, in one table"))


def _add_compare(parser: Parser) -> None:
    parser.path("input_path1", "POSES", "a model or a pose file", required=True)
    parser.path("input_path2", "POSES", "another, which is the reference", required=True)
    parser.path("database_path", "DB", "also score two models on these matches")
    parser.path(
        "output_path",
        "DIR",
        "folder for comparison.json, and comparison.png if matplotlib is there",
    )
    parser.path("plot_path", "FILE", "draw the figure here instead, as .png, .pdf or .svg")
    for side in "12":
        parser.add_argument(
            f"--format{side}",
            metavar="NAME",
            help=f"of input {side}: {_FORMATS} (default: told from the content)",
        )
        parser.add_argument(
            f"--convention{side}",
            metavar="WORDS",
            help=f"what input {side} really holds, {_CONVENTIONS}",
        )
        parser.path(f"image_list_path{side}", "FILE", f"for input {side}: {_IMAGE_LIST}")
    parser.add_argument(
        "--thresholds_deg",
        type=_angles,
        metavar="X,Y",
        help="for RRA, RTA and AUC (default: 1,3,5)",
    )
    _add_trajectory(parser)
    parser.example("--input_path1 sparse/0 --input_path2 transforms.json")


def _add_evaluate(parser: Parser) -> None:
    parser.add_argument(
        "--input_paths",
        action=_PathsByLabel,
        nargs="+",
        metavar="[LABEL=]POSES",
        help="the results, as models or pose files",
    )
    parser.path("reference_path", "POSES", "the true poses", required=True)
    parser.add_argument(
        "--scenes",
        action="extend",
        nargs="+",
        metavar="NAME",
        help="default: all that have a reference",
    )
    parser.add_argument(
        "--metrics",
        action=_Words,
        nargs="+",
        metavar="NAME",
        help="the columns, such as max_l1_deg, rpe_translation, rra@5 or rta@15 "
        "(default: num_images mean_l1_deg median_l1_deg auc_of_all@5 ate)",
    )
    parser.path("database_path", "DB", "run methods on this database, as further results")
    parser.add_argument(
        "--methods",
        action=_Words,
        nargs="+",
        metavar="NAME",
        help=f"any of {', '.join(get_args(Method))}",
    )
    parser.add_argument(
        "--stop_after", choices=get_args(Stage), help="their last stage (default: triangulation)"
    )
    parser.path("output_path", "FILE", "also write the table, as .csv, .md or .tex")
    parser.path("plot_path", "FILE", "draw errors and trajectories, as .png, .pdf or .svg")
    for name, metavar, what in (
        ("formats", "LABEL=NAME", _FORMATS),
        ("conventions", "LABEL=WORDS", f"what it really holds, {_CONVENTIONS}"),
    ):
        parser.add_argument(
            f"--{name}",
            action=_ByLabel,
            nargs="+",
            metavar=metavar,
            help=f"of a result, or of the label reference: {what}",
        )
    parser.path("image_list_path", "FILE", f"for the reference: {_IMAGE_LIST}")
    _add_trajectory(parser)
    parser.example(
        "--input_paths ours/{scene} theirs/{scene} --reference_path truth/{scene}",
        "In the path of any input, {scene} stands for each scene's name.",
    )


def _add_trajectory(parser: Parser) -> None:
    parser.section("trajectories")
    parser.add_argument(
        "--max_time_difference_s",
        type=float,
        metavar="X",
        help="join only times that are this near (default: 0.02)",
    )
    parser.add_argument(
        "--rpe_delta", type=int, metavar="N", help="RPE spans this many images (default: 1)"
    )
