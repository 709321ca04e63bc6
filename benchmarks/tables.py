"""`evaluate`'s Markdown table, for the scripts whose cells are text already."""

from collections.abc import Sequence

from roba_colmap.report.table import Table


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A cell between double stars is bold."""
    print(Table(header, rows).to_markdown().replace(r"\*\*", "**"))
