"""The manual against the program: its commands run, and it leaves out no flag or field."""

import inspect
import re
from dataclasses import fields
from pathlib import Path
from typing import get_args

import pytest
from programs import ROOT, blocks, by_pycolmap, run_commands, sections

from roba_colmap import compare
from roba_colmap.cli import main
from roba_colmap.evaluation import comparison, positions, relative_poses, report
from roba_colmap.mapper_flags import tables
from roba_colmap.solver.solve import solve_on_backbones, solve_robust


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def quoted(page):
    return set(re.findall(r"`([^`\n]+)`", text_of(page)))


def test_the_commands_of_the_usage_page(work, monkeypatch):
    monkeypatch.chdir(work)
    run_commands(text_of("docs/usage.md"), by_pycolmap)
    assert compare("refined", "reference").mean_l1_deg < 0.05


def test_the_first_python_example(work, monkeypatch):
    monkeypatch.chdir(work)
    exec(blocks(text_of("docs/python.md"), "python")[0], {})
    assert compare("sparse/0", "reference").mean_l1_deg < 0.05


def test_the_readme_shows_the_summarys_own_lines(work, monkeypatch, capsys):
    monkeypatch.chdir(work)
    Path("images").mkdir()
    command, *shown = blocks(text_of("README.md"), "console")[0].splitlines()
    assert main(command.split()[2:]) == 0
    printed = re.sub(r"[\d.]+", "0", capsys.readouterr().out).splitlines()
    assert {re.sub(r"[\d.]+", "0", line) for line in shown if line != "..."} <= set(printed)


@pytest.mark.parametrize("command", ["refine", "mapper", "compare", "demo", "compile"])
def test_every_flag_is_described(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"--[a-z_\d]+", capsys.readouterr().out)) - {"--help"}
    assert flags <= set(re.findall(r"--\w+", text_of("docs/usage.md")))


def test_every_flag_of_colmaps_that_works_is_listed():
    names = {*tables.COUNTERPARTS, *tables.SWITCHES}
    assert names <= set(re.findall(r"`([-.\w]+)", sections("docs/usage.md")["mapper"]))


def test_the_method_page_has_the_solvers_steps_in_their_order():
    early, late = (
        re.findall(r"^ {4,8}(?:estimate(?:, graph)? =|return) (\w+)\(", inspect.getsource(f), re.M)
        for f in (solve_on_backbones, solve_robust)
    )
    steps = early + late[late.index("solve_on_backbones") + 1 :]
    assert re.findall(r"### `(\w+)`", sections("docs/method.md")["The default method"]) == steps


def test_every_field_and_status_is_described():
    kinds = (
        *(report.Report, report.ImageReport, report.CameraReport, report.ModelReport),
        *(report.WeakLink, report.RejectedPair, report.Georeference, report.CalibrationChange),
        *(comparison.Comparison, comparison.ImageError, comparison.MatchScore),
        *(positions.PositionErrors, relative_poses.PairAccuracy),
    )
    names = {field.name for kind in kinds for field in fields(kind)}
    names |= {*get_args(report.ImageStatus), *get_args(report.CameraStatus)}
    names |= {*get_args(report.PairRejection), *get_args(report.ChangeKind)}
    names |= set(get_args(report.ChangeEvidence))
    assert names <= quoted("docs/formats.md")
