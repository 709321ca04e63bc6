"""The argument parser that all commands share."""

import argparse
from textwrap import fill
from typing import Any, NoReturn

from ..errors import OptionError
from ..options import Options
from .translate import BOOLEANS

_WIDTH = 78


class Parser(argparse.ArgumentParser):
    """Takes no abbreviations, leaves defaults to the library, and fails in one line."""

    def __init__(self, **kwargs: Any) -> None:
        self._section: Any = super()
        super().__init__(
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,  # An example keeps its lines.
            **kwargs,
        )

    def add_argument(self, *names: str, **kwargs: Any) -> argparse.Action:
        return self._section.add_argument(*names, **kwargs)

    def section(self, title: str, note: str = "") -> None:
        """In the help, the flags that follow stand under this title."""
        self._section = self.add_argument_group(title, fill(note, _WIDTH - 2) or None)

    def example(self, flags: str, note: str = "") -> None:
        """End the help with these. Call it last: the usage line gets the required flags."""
        required = [f"{a.option_strings[0]} {a.metavar}" for a in self._actions if a.required]
        self.usage = " ".join(["%(prog)s", *required, "[FLAG VALUE ...]"])
        self.epilog = f"{fill(note, _WIDTH)}\n\nexample:\n  {self.prog} {flags}".lstrip()

    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message} (see {self.prog} --help)")

    def path(self, name: str, metavar: str, help: str, *, required: bool = False) -> None:
        self.add_argument(f"--{name}", type=_path, metavar=metavar, help=help, required=required)

    def option(self, name: str, help: str) -> None:
        """A number or boolean of `Options`."""
        default = getattr(Options(), name)
        kinds: dict[type, Any] = {bool: (boolean, "{0,1}"), int: (int, "N"), float: (float, "X")}
        kind, metavar = kinds[type(default)]
        self.add_argument(
            f"--{name}", type=kind, metavar=metavar, help=f"{help} (default: {default:g})"
        )

    def choice(self, name: str, help: str) -> None:
        """A part of the calibration."""
        self.add_argument(
            f"--{name}",
            type=lambda word: BOOLEANS.get(word.lower(), word),
            metavar="{auto,0,1}",
            help=f"{help} (default: auto)",
        )


def _path(word: str) -> str:
    if not word:
        raise argparse.ArgumentTypeError("the path is empty")
    return word


def boolean(word: str) -> bool:
    if word.lower() not in BOOLEANS:
        raise argparse.ArgumentTypeError(f"expected 0 or 1, not {word!r}")
    return BOOLEANS[word.lower()]
