"""`evaluate`'s Markdown table, for the scripts."""

from collections.abc import Sequence

from roba_colmap.report.table import Cell, Table, mean_cell


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A cell between double stars is bold."""
    print(Table(header, rows).to_markdown().replace(r"\*\*", "**"))


def print_with_mean(header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> None:
    columns = list(zip(*rows, strict=True))[1:]
    print(Table(header, rows, [["Mean", *map(mean_cell, columns)]]).to_markdown())
