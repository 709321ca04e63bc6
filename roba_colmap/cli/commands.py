"""The commands and their flags, in the order of their help: those that most people need first."""

import argparse
from typing import get_args

from ..options import BaSolver, Method, OutputType, Stage
from ..version import VERSION
from .evaluation import add_evaluation_commands
from .parser import Parser, boolean

PROGRAM = "roba-colmap"
NOT_SOUND = 3  # The exit status of `check`.
_DATABASE_HELP = "COLMAP database with verified matches; never changed"
_MODELS_HELP = "folder for the models 0, 1, ... and report.json"
_IMAGES_HELP = "folder of the photographs, to colour the points from"
_REFERENCE_HELP = "show the errors against this model or pose file, before and after"
_PLOT_HELP = "draw a figure, as .png, .pdf or .svg; needs matplotlib"
_PRIORS_HELP = "fit the result to the database's positions, such as GPS"


def build_parser() -> Parser:
    parser = Parser(prog=PROGRAM, description="Rotation-only bundle adjustment for COLMAP.")
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> Parser:
        return commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )

    _add_check(command("check", "say whether a finished model is right, and change nothing"))
    _add_refine(command("refine", "refine a database's rotations, or refine and repair a model"))
    _add_mapper(command("mapper", "reconstruct a database's images, in place of COLMAP's mapper"))
    _add_merge(command("merge", "join the models of one scene, and add the images that they lack"))
    _add_model_merger(command("model_merger", "merge two models, in place of COLMAP's command"))
    add_evaluation_commands(command)
    demo = command("demo", "run the whole job on a simulated scene, beside COLMAP's averaging")
    demo.path("output_path", "OUT", "keep the model, the scene and a figure in this folder")
    _add_runtime(demo)
    compile_all = command("compile", "compile the whole solver now, so that no later run has to")
    compile_all.option("progress", "show progress on a terminal")
    return parser


def _add_check(parser: Parser) -> None:
    parser.path("input_path", "MODEL", "a model, or a folder of numbered models", required=True)
    parser.path("database_path", "DB", "its database; without it, a fold can go unseen")
    parser.path("output_path", "DIR", "folder for check.json, and check.png if matplotlib is there")
    parser.path("plot_path", "FILE", "draw the figure here instead, as .png, .pdf or .svg")
    parser.option("use_prior_position", "let the database's positions, such as GPS, have a say")
    _add_runtime(parser)
    parser.example(
        "--input_path sparse/0 --database_path database.db",
        f"It exits with 0 if every model is sound, and with {NOT_SOUND} if not.",
    )


def _add_refine(parser: Parser) -> None:
    parser.path("database_path", "DB", _DATABASE_HELP)
    parser.path(
        "input_path", "MODEL", "model to start from; without a database, its tracks are the matches"
    )
    parser.path("output_path", "OUT", "folder for the model and report.json", required=True)
    parser.add_argument(
        "--stop_after",
        choices=get_args(Stage),
        help="the last stage (default: triangulation, which is ready for bundle adjustment)",
    )
    _add_common(parser)
    _add_pipeline(parser)
    parser.example("--input_path sparse/0 --database_path database.db --output_path refined")


def _add_mapper(parser: Parser) -> None:
    parser.path("database_path", "DB", _DATABASE_HELP, required=True)
    parser.path("output_path", "OUT", _MODELS_HELP, required=True)
    _add_common(parser)
    parser.section("models")
    parser.path(
        "input_path", "MODEL", "add the database's other images to this model, into OUT itself"
    )
    parser.add_argument(
        "--fix_existing_frames",
        type=boolean,
        metavar="{0,1}",
        help="keep that model's poses and cameras exactly (default: 0)",
    )
    parser.add_argument(
        "--min_model_size",
        type=int,
        metavar="N",
        help="leave out models with fewer images, but never the largest (default: 2)",
    )
    parser.add_argument(
        "--max_num_models", type=int, metavar="N", help="write only the largest (default: all)"
    )
    _add_pipeline(parser)
    parser.example(
        "--database_path database.db --image_path images --output_path sparse",
        "The flags of COLMAP's mappers, such as --Mapper.* and --project_path, and those of GLOMAP "
        "work too. A warning lists any that have no effect here. The command pose_prior_mapper "
        "is this one with --use_prior_position 1.",
    )


def _add_merge(parser: Parser) -> None:
    parser.add_argument(
        "--input_path",
        nargs="+",
        action="extend",
        required=True,
        metavar="MODELS",
        help="a folder of numbered models, or several models",
    )
    parser.path("output_path", "OUT", _MODELS_HELP, required=True)
    parser.path("image_path", "DIR", _IMAGES_HELP)
    parser.path("reference_path", "POSES", _REFERENCE_HELP)
    parser.path("plot_path", "FILE", _PLOT_HELP)
    _add_merging(parser)
    parser.example("--input_path sparse --database_path database.db --output_path merged")


def _add_model_merger(parser: Parser) -> None:
    parser.path("input_path1", "MODEL", "a model", required=True)
    parser.path("input_path2", "MODEL", "the model whose world frame stays", required=True)
    parser.path("output_path", "OUT", "folder for the model and report.json", required=True)
    parser.add_argument(
        "--max_reproj_error", type=float, metavar="X", help="COLMAP's flag; it has no effect here"
    )
    _add_merging(parser)
    parser.example("--input_path1 sparse/1 --input_path2 sparse/0 --output_path merged")


def _add_merging(parser: Parser) -> None:
    parser.path("database_path", "DB", "their database; without it, only shared images join them")
    parser.choice("refine_intrinsics", "refine focal lengths and distortion")
    parser.option("use_prior_position", _PRIORS_HELP)
    parser.option("min_num_matches", "ignore pairs with fewer matches")
    _add_output_type(parser)
    _add_runtime(parser)


def _add_common(parser: Parser) -> None:
    parser.path("image_path", "DIR", _IMAGES_HELP)
    parser.path("plot_path", "FILE", _PLOT_HELP)
    parser.option("use_prior_position", _PRIORS_HELP)


def _add_pipeline(parser: Parser) -> None:
    parser.section("more input and output")
    parser.add_argument(
        "--image_list_path",
        type=lambda word: word or None,  # As in COLMAP, an empty path is no list.
        metavar="FILE",
        help="use only these images, one name on each line",
    )
    parser.option("min_num_matches", "ignore pairs with fewer matches")
    parser.path("reference_path", "POSES", _REFERENCE_HELP)
    _add_output_type(parser)
    parser.path(
        "output_database_path",
        "DB",
        "write a copy of the database without false matches, and with the cameras found",
    )

    parser.section("cameras", "auto refines those of a database where the matches call for it.")
    parser.choice("refine_intrinsics", "refine focal lengths and distortion")
    parser.choice("refine_focal_length", "the same for focal lengths alone")
    parser.choice("refine_extra_params", "the same for distortion alone")
    parser.choice("refine_principal_point", "refine principal points")
    parser.choice("refine_sensor_from_rig", "refine the cameras' poses within rigs")
    for kind, held in (("camera", "these cameras"), ("rig", "the given poses within these rigs")):
        parser.add_argument(
            f"--constant_{kind}_ids", type=_ids, metavar="ID,ID", help=f"never refine {held}"
        )

    parser.section("position priors and gravity")
    parser.add_argument(
        "--prior_position_std_m",
        type=_numbers,
        metavar="X,Y,Z",
        help="the positions' standard deviations (default: as stored, or else estimated)",
    )
    parser.option("prior_position_loss_scale", "down-weight those this many deviations off")
    parser.option("use_gravity", "also fit the gravity in the database's pose priors")

    parser.section("bundle adjustment")
    parser.option("ba_function_tolerance", "stop when the cost falls by a smaller share")
    parser.option("ba_max_num_iterations", "stop after this many steps")
    parser.option("ba_loss_scale_px", "down-weight errors above this")
    parser.add_argument(
        "--ba_solver",
        choices=get_args(BaSolver),
        help="auto (default): our bundle adjustment, if it has the camera models; colmap: COLMAP's",
    )

    _add_runtime(parser)

    parser.section("the paper's methods and ablations")
    parser.add_argument(
        "--method",
        choices=get_args(Method),
        help="robust (default); lm: the paper's cost; adam: the paper's algorithm; "
        "colmap: COLMAP's averaging, unrefined",
    )
    parser.option("use_triplets", "end method robust with points that three or more images see")
    parser.option("max_num_iterations", "adam takes all; the others stop on convergence")
    parser.option("adam_square_root", "sum the roots of the eigenvalues")
    parser.option("adam_switch_step_size", "take smaller steps once the cost keeps rising")
    parser.option("adam_approximate_gradient", "differentiate each pair by one camera only")


def _add_output_type(parser: Parser) -> None:
    parser.add_argument(
        "--output_type", type=str.upper, choices=get_args(OutputType), help="default: BIN"
    )


def _add_runtime(parser: Parser) -> None:
    parser.section("running")
    parser.option("num_threads", "-1 uses every core")
    parser.option("random_seed", "-1 leaves the random choices unseeded")
    parser.option("progress", "show progress on a terminal")
    parser.option("verbose", "show COLMAP's log, and the time of each stage")


def _ids(word: str) -> tuple[int, ...]:
    try:
        return tuple(int(part) for part in word.split(",") if part)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected ids such as 1,2, not {word!r}") from None


def _numbers(word: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in word.split(",") if part)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 2,2,5, not {word!r}") from None
