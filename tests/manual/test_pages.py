"""The manual against the program: its commands run, and it leaves out no flag or field."""

import ast
import inspect
import re
import shutil
from dataclasses import fields
from pathlib import Path
from typing import get_args

import pytest
from programs import ROOT, blocks, by_pycolmap, run_commands, sections

import roba_colmap
from roba_colmap import compare
from roba_colmap.cli import colmap_flags as tables
from roba_colmap.cli.main import main
from roba_colmap.evaluation import hints, positions, relative_poses, trajectory
from roba_colmap.io.pose_files.formats import READERS
from roba_colmap.pipeline import reconstruct
from roba_colmap.pipeline.robust_method import solve_on_sparse_graphs, solve_robust
from roba_colmap.report import check, comparison
from roba_colmap.report import format as report
from roba_colmap.report.metrics import PAIR_METRICS, PLAIN_METRICS
from roba_colmap.scene.verdicts import MAX_UNDECIDED_SHARE, Verdict


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def quoted(page):
    return set(re.findall(r"`([^`\n]+)`", text_of(page)))


def test_the_commands_of_the_usage_page(work, monkeypatch):
    monkeypatch.chdir(work)
    run_commands(text_of("docs/usage.md"), by_pycolmap)
    assert compare("refined", "reference").mean_l1_deg < 0.05


def test_the_first_python_examples(work, monkeypatch):
    monkeypatch.chdir(work)
    names = {}
    exec("".join(blocks(text_of("docs/python.md"), "python")[:3]), names)
    assert compare("sparse/0", "reference").mean_l1_deg < 0.05
    assert names["result"].is_sound and names["error_deg"] < 0.05


def test_the_step_in_a_script(work, monkeypatch):
    monkeypatch.chdir(work)
    names = {"roba_colmap": roba_colmap}
    exec(*blocks(sections("docs/python.md")["A step in a script"], "python"), names)
    names["model"].write("model")
    assert compare("model", "reference").mean_l1_deg < 0.05


def test_the_commands_of_the_repair_page(work, monkeypatch):
    monkeypatch.chdir(work)
    shutil.copytree("model", "sparse/0")
    page = text_of("docs/repair.md")
    assert main(blocks(page, "console")[0].splitlines()[0].split()[2:]) == 0
    run_commands(page, by_pycolmap)
    assert Path("cleaned.db").is_file()
    for model in ("repaired", "merged/0"):
        assert compare(model, "reference").mean_l1_deg < 0.05


def test_the_commands_of_check(work, monkeypatch):
    """Those of its page and of its recipe, on a right model."""
    monkeypatch.chdir(work)
    shutil.copytree("model", "sparse/0")
    for page in ("docs/check.md", "docs/recipes.md"):
        commands = re.findall(r"^(?:\$ )?roba-colmap (check .*)", text_of(page), re.M)
        assert {main(command.split()) for command in commands} == {0}
    assert Path("checked/check.json").is_file()


def test_the_architecture_page_quotes_the_pipeline():
    functions = (reconstruct.reconstruct, reconstruct.solve)
    shown = blocks(text_of("docs/architecture.md"), "python")[0]
    assert shown == "\n\n".join(map(inspect.getsource, functions))


def test_the_readmes_commands_print_its_lines(work, monkeypatch, capsys):
    """On a right model, so without the lines on what is wrong."""
    monkeypatch.chdir(work)
    Path("images").mkdir()
    shutil.copytree("model", "sparse/0")
    for run in "".join(blocks(text_of("README.md"), "console")).split("$ roba-colmap ")[1:]:
        command, *shown = run.splitlines()
        assert main(command.split()) == 0
        printed = _without_figures(capsys.readouterr().out.splitlines())
        shown = [
            line for line in shown if not re.match(r"\.\.\.|Wrong|Solved again|.*not sound", line)
        ]
        assert _without_figures(shown) <= printed


def _without_figures(lines):
    return {" ".join(re.sub(r"[\d.]+", "0", line).split()) for line in lines}


@pytest.mark.parametrize(
    "command", ["refine", "mapper", "check", "compare", "evaluate", "demo", "compile"]
)
def test_every_flag_is_described(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"--[a-z_\d]+", capsys.readouterr().out)) - {"--help"}
    page = {"check": "check", "compare": "compare", "evaluate": "compare"}.get(command, "usage")
    assert flags <= set(re.findall(r"--\w+", text_of(f"docs/{page}.md")))


def test_every_format_and_metric_is_described():
    assert {*READERS, *PLAIN_METRICS, *(f"{name}@T" for name in PAIR_METRICS)} <= quoted(
        "docs/compare.md"
    )


def test_every_flag_of_colmaps_that_works_is_listed():
    names = {*tables.COUNTERPARTS, *tables.SWITCHES}
    assert names <= set(re.findall(r"`([-.\w]+)", sections("docs/usage.md")["mapper"]))


def test_the_method_page_has_the_solvers_steps_in_their_order():
    early, late = (
        re.findall(r"^ {4,8}(?:estimate(?:, graph)? =|return) (\w+)\(", inspect.getsource(f), re.M)
        for f in (solve_on_sparse_graphs, solve_robust)
    )
    steps = early + late[late.index("solve_on_sparse_graphs") + 1 :]
    assert re.findall(r"### `(\w+)`", sections("docs/method.md")["The default method"]) == steps


def test_every_field_and_status_is_described():
    kinds = (
        *(report.Report, report.ImageReport, report.CameraReport, report.ModelReport),
        *(report.WeakLink, report.RejectedPair, report.Georeference, report.CalibrationChange),
        *(comparison.Comparison, comparison.ImageError, comparison.MatchScore),
        *(positions.PositionErrors, relative_poses.PairAccuracy, hints.Hint, trajectory.Statistics),
    )
    names = {field.name for kind in kinds for field in fields(kind)}
    names |= {*get_args(report.ImageStatus), *get_args(report.CameraStatus)}
    names |= {*get_args(report.PairRejection), *get_args(report.ChangeKind)}
    names |= set(get_args(report.ChangeEvidence))
    assert names <= quoted("docs/formats.md")


def test_every_field_of_a_check_is_described():
    kinds = (check.Check, check.CheckedModel, check.CheckedImage)
    names = {field.name for kind in kinds for field in fields(kind)} | set(get_args(Verdict))
    assert names <= set(re.findall(r"`(\w+)`", sections("docs/formats.md")["check.json"]))


def test_the_check_page_has_every_reason_and_no_other():
    reasons = {
        call.args[1].value
        for path in ROOT.glob("roba_colmap/**/*.py")
        for call in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(call, ast.Call)
        and ast.unparse(call.func) == "Reason"
        and call.args[0].value != "confirmed"
    }
    page = sections("docs/check.md")
    assert set(re.findall(r"^\| ([a-z].*?) \|", page["Reasons"], re.M)) == reasons
    assert f"at most {100 * MAX_UNDECIDED_SHARE:.0f} %" in page["Verdicts"]
