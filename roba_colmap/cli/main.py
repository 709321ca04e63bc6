"""The command line. Each command imports what it needs, so that `--help` is instant."""

import argparse
import errno
import gc
import io
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from importlib import import_module
from typing import Any, NoReturn, TextIO, get_args

from .. import __version__
from ..errors import OptionError, OutputError, RobaError
from ..options import BaSolver, Method, Options, OutputType, Stage
from ..support.messages import collect_warnings, logger, printable, warn
from ..support.progress import activity, progress_bars
from .evaluation import add_evaluation_commands
from .parser import Parser, boolean
from .translate import COMMANDS, Translation, translate

_PROGRAM = "roba-colmap"
_NOT_SOUND = 3  # The exit status of `check`.
_DATABASE_HELP = "COLMAP database with verified matches; never changed"
_IMAGES_HELP = "folder of the photographs, to colour the points from"
_REFERENCE_HELP = "show the errors against this model or pose file, before and after"
_PLOT_HELP = "draw a figure, as .png, .pdf or .svg; needs matplotlib"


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


def _add_check(parser: Parser) -> None:
    parser.epilog = f"It exits with 0 if every model is sound, and with {_NOT_SOUND} if not."
    parser.path("input_path", "MODEL", "a model, or a folder of numbered models", required=True)
    parser.path("database_path", "DB", "its database; without it, a fold can go unseen")
    parser.path("output_path", "DIR", "folder for check.json, and check.png if matplotlib is there")
    parser.path("plot_path", "FILE", "draw the figure here instead, as .png, .pdf or .svg")
    parser.option("use_prior_position", "let the database's positions, such as GPS, have a say")
    _add_runtime(parser)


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
    _add_pipeline(parser)


def _add_mapper(parser: Parser) -> None:
    parser.epilog = (
        "The flags of COLMAP's mappers, such as --Mapper.* and --project_path, and those of GLOMAP "
        "work too. A warning lists any that have no effect here. The command pose_prior_mapper "
        "is this one with --use_prior_position 1."
    )
    parser.path("database_path", "DB", _DATABASE_HELP, required=True)
    parser.path(
        "input_path", "MODEL", "add the database's other images to this model, into OUT itself"
    )
    parser.add_argument(
        "--fix_existing_frames",
        type=boolean,
        metavar="{0,1}",
        help="keep that model's poses and cameras exactly (default: 0)",
    )
    parser.path(
        "output_path", "OUT", "folder for the models 0, 1, ... and report.json", required=True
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


def _add_merge(parser: Parser) -> None:
    parser.add_argument(
        "--input_path",
        nargs="+",
        action="extend",
        required=True,
        metavar="MODELS",
        help="a folder of numbered models, or several models",
    )
    parser.path(
        "output_path", "OUT", "folder for the models 0, 1, ... and report.json", required=True
    )
    parser.path("image_path", "DIR", _IMAGES_HELP)
    parser.path("reference_path", "POSES", _REFERENCE_HELP)
    parser.path("plot_path", "FILE", _PLOT_HELP)
    _add_merging(parser)


def _add_model_merger(parser: Parser) -> None:
    parser.path("input_path1", "MODEL", "a model", required=True)
    parser.path("input_path2", "MODEL", "the model whose world frame stays", required=True)
    parser.path("output_path", "OUT", "folder for the model and report.json", required=True)
    parser.add_argument(
        "--max_reproj_error", type=float, metavar="X", help="COLMAP's flag; it has no effect here"
    )
    _add_merging(parser)


def _add_merging(parser: Parser) -> None:
    parser.path("database_path", "DB", "their database; without it, only shared images join them")
    parser.choice("refine_intrinsics", "refine focal lengths and distortion")
    parser.option("use_prior_position", "fit the models to the database's positions, such as GPS")
    parser.option("min_num_matches", "ignore pairs with fewer matches")
    _add_output_type(parser)
    _add_runtime(parser)


def _add_output_type(parser: Parser) -> None:
    parser.add_argument(
        "--output_type", type=str.upper, choices=get_args(OutputType), help="default: BIN"
    )


def _add_pipeline(parser: Parser) -> None:
    parser.path(
        "output_database_path",
        "DB",
        "write a copy of the database without false matches, and with the cameras found",
    )
    parser.path("image_path", "DIR", _IMAGES_HELP)
    parser.add_argument(
        "--method",
        choices=get_args(Method),
        help="robust (default); lm: the paper's cost; adam: the paper's algorithm; "
        "colmap: COLMAP's averaging, unrefined",
    )
    parser.choice("refine_intrinsics", "refine focal lengths and distortion")
    parser.choice("refine_focal_length", "the same for focal lengths alone")
    parser.choice("refine_extra_params", "the same for distortion alone")
    parser.choice("refine_principal_point", "refine principal points")
    parser.choice("refine_sensor_from_rig", "refine the cameras' poses within rigs")
    parser.add_argument(
        "--constant_camera_ids", type=_ids, metavar="ID,ID", help="never refine these cameras"
    )
    _add_output_type(parser)
    parser.path("image_list_path", "FILE", "use only these images, one name on each line")
    parser.path("reference_path", "POSES", _REFERENCE_HELP)
    parser.path("plot_path", "FILE", _PLOT_HELP)
    parser.option("use_triplets", "end method robust with points that three or more images see")
    parser.option("use_gravity", "also fit the gravity in the database's pose priors")
    parser.option("use_prior_position", "fit the model to the database's positions, such as GPS")
    parser.add_argument(
        "--prior_position_std_m",
        type=_numbers,
        metavar="X,Y,Z",
        help="their standard deviations (default: as stored, or else estimated)",
    )
    parser.option("prior_position_loss_scale", "down-weight those this many deviations off")
    parser.option("min_num_matches", "ignore pairs with fewer matches")
    parser.option("max_num_iterations", "adam takes all; the others stop on convergence")
    parser.option("adam_square_root", "sum the roots of the eigenvalues")
    parser.option("adam_switch_step_size", "take smaller steps once the cost keeps rising")
    parser.option("adam_approximate_gradient", "differentiate each pair by one camera only")
    parser.option("ba_function_tolerance", "end bundle adjustment when its cost falls by less")
    parser.option("ba_max_num_iterations", "end bundle adjustment after this many steps")
    parser.option("ba_loss_scale_px", "let bundle adjustment down-weight errors above this")
    parser.add_argument(
        "--ba_solver",
        choices=get_args(BaSolver),
        help="auto (default): our bundle adjustment, if it has the camera models; colmap: COLMAP's",
    )
    _add_runtime(parser)


def _add_runtime(parser: Parser) -> None:
    parser.option("num_threads", "-1 uses every core")
    parser.option("random_seed", "-1 leaves the random choices unseeded")
    parser.option("progress", "show progress on a terminal")
    parser.option("verbose", "show COLMAP's log")


def _build_parser() -> Parser:
    parser = Parser(prog=_PROGRAM, description="Rotation-only bundle adjustment for COLMAP.")
    parser.add_argument("--version", action="version", version=f"{_PROGRAM} {__version__}")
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


def _run(arguments: dict[str, Any]) -> Any:
    command = arguments.pop("command")
    options = Options(
        **{f.name: arguments.pop(f.name) for f in fields(Options) if f.name in arguments}
    )
    with progress_bars(options.progress), activity("Loading"):
        module = import_module(f"..api.{command.replace('model_merger', 'merge')}", __package__)
    if command == "check":
        return module.check(**arguments, options=options)
    if command in ("compare", "evaluate"):
        return getattr(module, command)(**arguments)
    if command == "compile":
        return module.compile_kernels(options)
    if command == "demo":
        return module.run_demo(arguments.get("output_path"), options)
    if command == "merge":
        return module.merge(**arguments, options=options)
    if command == "model_merger":
        if arguments.pop("max_reproj_error", None) is not None:
            warn("--max_reproj_error has no effect here, as the matches verify a join")
        return module.merge_two(**arguments, options=options)
    if command == "mapper":
        return module.run_mapper(**arguments, options=options)
    return module.refine(**arguments, options=options)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 1 for bad input or output, 2 for bad options and 130 when interrupted.

    `check` exits with 3 if a model is not sound.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not fit the locale.
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter(f"{_PROGRAM}: warning: %(message)s"))
    logger.addHandler(handler)
    try:
        text, status = _answer(argv)
        _show(text)
    except RobaError as error:
        return _fail(str(error), 2 if isinstance(error, OptionError) else 1)
    except MemoryError:
        return _fail("out of memory", 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    finally:
        logger.removeHandler(handler)
    return status


def _answer(argv: Sequence[str] | None) -> tuple[str, int]:
    words = list(sys.argv[1:] if argv is None else argv)
    ours = Translation(words)
    if words and words[0] in COMMANDS:  # A script then only changes the program's name.
        ours = translate(words[0], words[1:])
    try:
        known, unknown = _build_parser().parse_known_args(ours.words)
    except SystemExit:  # It has printed the help or the version.
        _show("")
        raise
    if unknown:  # argparse would point to the program's help, which lists no flags.
        raise OptionError(
            f"unrecognized arguments: {' '.join(unknown)} (see {_PROGRAM} {known.command} --help)"
        )
    with collect_warnings():
        if ours.idle:
            warn(f"these have no effect on this mapper: {', '.join(ours.idle)}")
        result = _run(vars(known) | ours.overruled)
    return f"{result}\n", _NOT_SOUND if known.command == "check" and not result.is_sound else 0


def _show(text: str) -> None:
    try:
        print(text, end="", flush=True)
    except OSError as error:
        _discard(sys.stdout)
        # A reader such as `head` has seen enough. Windows reports that as an invalid argument.
        if error.errno not in (errno.EPIPE, errno.EINVAL):
            raise OutputError(
                f"standard output: {error.strerror}; only the printed text is lost"
            ) from error


def _discard(stream: TextIO) -> None:
    """Drop the buffered text, or Python would try to write it again at exit, and complain."""
    with suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def run() -> NoReturn:
    """The program's entry point."""
    for name in ("stdin", "stdout", "stderr"):
        # If it is closed, the next file to be opened would take its place.
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "r+"))  # noqa: SIM115
    # Garbage collections scan the half million objects that the imports make, again and again.
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()  # The collection at exit would scan them too.
    try:
        sys.stderr.flush()
    except OSError:
        _discard(sys.stderr)
    sys.exit(status)


def _fail(message: str, status: int) -> int:
    with suppress(OSError):
        print(f"{_PROGRAM}: error: {printable(message)}", file=sys.stderr)
    return status
