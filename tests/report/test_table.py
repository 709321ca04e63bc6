"""Names stay text in every format of a table."""

import csv

import pytest

from roba_colmap.report.table import Number, Table, mean_cell


def table_with(name):
    cells = Number(-1.23456), "failed"
    return Table(["Scene", "a"], [[name, cells[0]], ["b", cells[1]]], [["Mean", mean_cell(cells)]])


def test_the_formats():
    table = table_with("00")
    assert str(table).splitlines()[2:] == [
        "00              -1.235",
        "b               failed",
        "----------------------",
        "Mean   -1.235 (1 of 2)",
    ]
    assert table.to_csv() == "Scene,a\n00,-1.23456\nb,failed\nMean,'-1.235 (1 of 2)\n"
    assert table.to_markdown().startswith("| Scene | a |\n| --- | ---: |\n| 00 | -1.235 |\n")
    assert table.to_latex().startswith(
        "\\begin{tabular}{lr}\n\\hline\nScene & a \\\\\n\\hline\n00 & -1.235 \\\\\n"
    )


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" +A1", "' +A1"),
        ("-2", "'-2"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("a;=1", "a;'=1"),
        ("\t=1", "\\t=1"),
        ('a,"b"\n', 'a,"b"\\n'),
        ("lr=1", "lr=1"),
    ],
)
def test_no_formula_in_a_spreadsheet(name, cell):
    assert list(csv.reader(table_with(name).to_csv().splitlines()))[1][0] == cell


def test_no_command_in_latex():
    row = table_with("[1]\\input{x}&50%_#$^^5c~\n").to_latex().splitlines()[4]
    assert row == (
        r"{[}1{]}\textbackslash{}input\{x\}\&50\%\_\#\$\textasciicircum{}\textasciicircum{}5c"
        r"\textasciitilde{}\textbackslash{}n & -1.235 \\"
    )


def test_no_markup_in_markdown_or_the_terminal():
    table = table_with("a|<b>*c*_d_ e_f[g](h)\x1b")
    assert r"| a\|\<b\>\*c\*\_d\_ e_f\[g\](h)\\x1b |" in table.to_markdown()
    assert "\x1b" not in str(table)
