"""Rows of numbers, as programs, editors and spreadsheets save them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_PUNCTUATION = re.compile(r'[,;"#]')
# A spreadsheet's error, such as #N/A, is a damaged field. A code fence comes with pasted text.
_COMMENT = re.compile(r'"?#(?!N/A|NAME\?|[A-Z/0]+!)|```')
_EMPTY = ',;" \t'  # A spreadsheet saves an empty row as its separators.
_SEPARATING_COMMA = re.compile(r"^,|,$|,.*,")


class Row(NamedTuple):
    line: int  # From 1.
    text: str

    @property
    def words(self) -> list[str]:
        """Between blanks, semicolons or commas, unless those are decimal commas."""
        if not _PUNCTUATION.search(self.text):
            return self.text.split()
        text = re.split(r"\s#", self.text)[0]
        words = text.replace(";", " ").split()
        if len(words) == 1 or any(map(_SEPARATING_COMMA.search, words)):
            words = re.split(r"[,;\s]+", text)
        return [bare for word in words if (bare := word.strip('"'))]

    @property
    def is_numeric(self) -> bool:
        """Mostly, so that a damaged row does not pass for a title."""
        words = self.words
        return 2 * sum(map(is_number, words)) > len(words)

    def error(self, cause: str) -> ValueError:
        return ValueError(f"line {self.line}: {cause}")

    def parse(self, words: Sequence[str]) -> list[float]:
        """An empty word is NaN."""
        try:
            return list(map(float, words))
        except ValueError:
            pass
        commas = [word for word in words if "," in word]
        if commas and any("." in word for word in words):
            raise self.error(
                f"{commas[0][:40]!r} has a comma beside decimal points; "
                "save the numbers without thousands separators"
            )
        try:
            return [_number(word) if word else math.nan for word in words]
        except ValueError as error:
            raise self.error(str(error)) from None

    def numbers(self, count: int) -> list[float]:
        words = self.words
        if len(words) != count:
            raise self.error(f"it has {len(words)} fields, where {count} are expected")
        return self.parse(words)

    def counts(self, count: int) -> list[int]:
        numbers = self.numbers(count)
        if not all(each >= 0 and each.is_integer() for each in numbers):
            raise self.error("a count must be a whole number from 0 up")
        return list(map(int, numbers))

    def time(self, word: str) -> str:
        """The word as `float` reads it, with all its digits."""
        (value,) = self.parse([word])
        if not math.isfinite(value):
            raise self.error("the time is missing or infinite")
        return word if re.fullmatch(r"[\d.]+", word) else repr(value)


def _number(word: str) -> float:
    try:
        return float(word.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise ValueError(f"{word[:40]!r} is not a number") from None


def is_number(word: str) -> bool:
    try:
        _number(word)
    except ValueError:
        return False
    return True


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def rows_of(lines: Sequence[str], start: int = 0) -> list[Row]:
    """Those from this index on that are neither comments nor empty."""
    return [
        Row(number, text)
        for number, text in enumerate(lines[start:], start + 1)
        if text.strip(_EMPTY) and not is_comment(text)
    ]


def numeric_rows(lines: Sequence[str]) -> list[Row]:
    """Likewise, from the first row of numbers on. What stands above it is a title."""
    rows = rows_of(lines)
    for index, row in enumerate(rows):
        if row.is_numeric:
            return rows[index:]
    raise ValueError("it holds no rows of numbers")


def take(rows: Sequence[Row], start: int, count: int, what: str) -> Sequence[Row]:
    if start + count > len(rows):
        raise rows[-1].error(f"the file ends here, before all its {what}: was it cut short?")
    return rows[start : start + count]


def numbers_of(rows: Sequence[Row], count: int) -> np.ndarray:
    """(rows, count)"""
    return np.array([row.numbers(count) for row in rows]).reshape(-1, count)


def lines_of(rows: Sequence[Row]) -> list[int]:
    return [row.line for row in rows]
