"""The command line. Each command imports what it needs, so that `--help` is instant."""

import errno
import gc
import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from importlib import import_module
from typing import Any, NoReturn, TextIO

from ..errors import OptionError, OutputError, RobaError
from ..options import Options
from ..support.messages import collect_warnings, logger, printable, warn
from ..support.progress import activity, progress_bars
from .commands import NOT_SOUND, PROGRAM, build_parser
from .signals import INTERRUPTED, end_on_interrupt, restore_sigterm
from .translate import COMMANDS, Translation, translate


def _run(arguments: dict[str, Any]) -> Any:
    command = arguments.pop("command")
    options = Options(
        **{f.name: arguments.pop(f.name) for f in fields(Options) if f.name in arguments}
    )
    with progress_bars(options.progress), activity("Loading"):
        import_module("..io.log", __package__)  # And with it pycolmap.
        restore_sigterm()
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
    handler.setFormatter(logging.Formatter(f"{PROGRAM}: warning: %(message)s"))
    logger.addHandler(handler)
    try:
        text, status = _answer(argv)
        _show(text)
    except RobaError as error:
        return _fail(str(error), 2 if isinstance(error, OptionError) else 1)
    except MemoryError:
        return _fail("out of memory", 1)
    except KeyboardInterrupt:
        return _interrupted()
    finally:
        logger.removeHandler(handler)
    return status


def _answer(argv: Sequence[str] | None) -> tuple[str, int]:
    words = list(sys.argv[1:] if argv is None else argv)
    ours = Translation(words)
    if words and words[0] in COMMANDS:  # A script then only changes the program's name.
        ours = translate(words[0], words[1:])
    try:
        known, unknown = build_parser().parse_known_args(ours.words)
    except SystemExit:  # It has printed the help or the version.
        _show("")
        raise
    if unknown:  # argparse would point to the program's help, which lists no flags.
        raise OptionError(
            f"unrecognized arguments: {' '.join(unknown)} (see {PROGRAM} {known.command} --help)"
        )
    with collect_warnings():
        for warning in ours.warnings:
            warn(warning)
        result = _run(vars(known) | ours.overruled)
    return f"{result}\n", NOT_SOUND if known.command == "check" and not result.is_sound else 0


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
    if not sys.warnoptions:  # Those of Python's libraries say nothing that a user could act on.
        warnings.simplefilter("ignore")
    end_on_interrupt(_interrupted)
    status = main()
    gc.freeze()  # The collection at exit would scan them too.
    try:
        sys.stderr.flush()
    except OSError:
        _discard(sys.stderr)
    if status == INTERRUPTED:  # A second Ctrl-C may have left threads, which Python would wait for.
        os._exit(status)
    sys.exit(status)


def _interrupted() -> int:
    return _fail("interrupted", INTERRUPTED)


def _fail(message: str, status: int) -> int:
    with suppress(OSError):
        print(f"{PROGRAM}: error: {printable(message)}", file=sys.stderr)
    return status
