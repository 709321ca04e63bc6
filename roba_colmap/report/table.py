"""A table for the terminal, a spreadsheet, Markdown or LaTeX. Its text stays text in each."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from ..support.messages import printable

# A spreadsheet may split a line at a semicolon too, whatever the quotes say.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@])")
# An underscore within a word starts no emphasis.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|~&$]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = str.maketrans(
    {char: f"\\{char}" for char in "#$%&_{}"}
    # In braces, these neither continue the last row's \\ nor form ligatures.
    | {char: f"{{{char}}}" for char in '[]*-`"'}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class Number(NamedTuple):
    value: float
    format: str = ".3f"  # A CSV file has all its digits.

    def __str__(self) -> str:
        return f"{self.value:{self.format}}"


Cell = str | Number


def mean_cell(cells: Sequence[Cell]) -> Cell:
    """Of the numbers. If some cells are none, it says so, since such means do not compare."""
    numbers = [cell for cell in cells if isinstance(cell, Number)]
    if not numbers:
        return "n/a"
    format = ".1f" if numbers[0].format == ".0f" else numbers[0].format
    mean = Number(fmean(number.value for number in numbers), format)
    return mean if len(numbers) == len(cells) else f"{mean} ({len(numbers)} of {len(cells)})"


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    means: Sequence[Sequence[Cell]] = ()  # Rows below a rule.
    num_label_columns: int = 1  # They are aligned left, and the others right.

    def __str__(self) -> str:
        rows = self._shown(str)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                f"{cell:{side}{width}}"
                for cell, side, width in zip(row, self._sides("<", ">"), widths, strict=True)
            ).rstrip()
            for row in rows
        ]
        return "\n".join(self._ruled(lines, "-" * max(map(len, lines))))

    def to_csv(self) -> str:
        text = io.StringIO()
        rows = self._shown(lambda cell: _FORMULA.sub(r"\1'", cell), lambda cell: str(cell.value))
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def to_markdown(self) -> str:
        header, *rows = self._shown(lambda cell: _MARKDOWN.sub(r"\\\g<0>", cell))
        rows = [header, self._sides("---", "---:"), *rows]
        return "".join(f"| {' | '.join(row)} |\n" for row in rows)

    def to_latex(self) -> str:
        """A `tabular` that needs no package."""
        rows = [rf"{' & '.join(row)} \\" for row in self._shown(lambda c: c.translate(_LATEX))]
        begin = rf"\begin{{tabular}}{{{''.join(self._sides('l', 'r'))}}}"
        lines = [begin, r"\hline", *self._ruled(rows, r"\hline"), r"\hline", r"\end{tabular}"]
        return "\n".join(lines) + "\n"

    def _shown(
        self, escape: Callable[[str], str], number: Callable[[Number], str] = str
    ) -> list[list[str]]:
        return [
            [number(cell) if isinstance(cell, Number) else escape(printable(cell)) for cell in row]
            for row in (self.header, *self.rows, *self.means)
        ]

    def _sides(self, left: str, right: str) -> list[str]:
        return [left if i < self.num_label_columns else right for i in range(len(self.header))]

    def _ruled(self, lines: list[str], rule: str) -> list[str]:
        end = 1 + len(self.rows)
        return [lines[0], rule, *lines[1:end], *([rule] if self.means else []), *lines[end:]]
