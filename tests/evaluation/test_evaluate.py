"""Several results over several scenes."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pytest
from scenes import random_turns, snapshot

from roba_colmap import InputError, OptionError, compare, evaluate
from roba_colmap.cli.main import main
from scripts.pose_samples import FLIP, random_poses, write_poses

RESULTS = {"good": "good/{scene}/poses.csv", "poor": "poor/{scene}/model.nvm"}
TRUTH = "truth/{scene}/bundle.out"
SCENES = ["s2", "s9", "s10"]


@pytest.fixture(autouse=True)
def scenes(tmp_path, monkeypatch):
    """`poor` has eight of ten images in s2, nothing in s9, and a damaged file in s10."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for seed, scene in enumerate(SCENES):
        truth = random_poses(10, seed)
        good, poor = (
            truth._replace(cam_from_world=random_turns(rng, 10, deg) @ truth.cam_from_world)
            for deg in (0.1 + seed, 2)
        )
        write_poses(Path("truth", scene), "bundler", truth)
        write_poses(Path("good", scene), "csv", good)
        if scene != "s9":
            write_poses(Path("poor", scene), "nvm", poor.select(range(8)))
    Path("poor/s10/model.nvm").write_text("NVM_V3\n3\n")


def rows_of(evaluation):
    return list(csv.reader(evaluation.to_csv().splitlines()))


def test_one_metric_has_a_row_for_each_scene_and_marks_the_gaps():
    found = evaluate(RESULTS, reference_path=TRUTH, metrics=["mean_l1_deg"])
    good = [compare(f"good/{s}/poses.csv", f"truth/{s}/bundle.out").mean_l1_deg for s in SCENES]
    poor = compare("poor/s2/model.nvm", "truth/s2/bundle.out").mean_l1_deg
    header, *rows, mean = rows_of(found)
    assert header == ["mean_l1_deg", "good", "poor"]
    assert rows == [
        ["s2", str(good[0]), str(poor)],
        ["s9", str(good[1]), "missing"],
        ["s10", str(good[2]), "failed"],
    ]
    assert float(mean[1]) == pytest.approx(np.mean(good)) and mean[2] == f"{poor:.3f} (1 of 3)"
    assert found.value("s9", "poor", "mean_l1_deg") is None
    for note in ("s2/poor: only 8 of", "s9/poor: missing: ", "s10/poor: failed: ", "line 2: "):
        assert note in str(found)


def test_a_metric_of_all_images_counts_a_lost_scene_as_zero():
    found = evaluate(RESULTS, reference_path=TRUTH, metrics=["rra@15", "rra_of_all@15"])
    rows = rows_of(found)
    assert rows[2][:3] == ["s2", "poor", "100.0"] and len(rows) == 9
    assert float(rows[2][3]) == pytest.approx(100 * 28 / 45)
    assert rows[-1][:3] == ["Mean", "poor", "100.0 (1 of 3)"]
    assert float(rows[-1][3]) == pytest.approx(100 * 28 / 45 / 3)


def test_every_metric_is_its_comparisons_figure():
    result, truth = "poor/s2/model.nvm", "truth/s2/bundle.out"
    c = compare(result, truth, thresholds_deg=[2.5])
    expected = {
        "num_missing": 2,
        "max_l2_deg": c.max_l2_deg,
        "median_position": 100 * c.positions.median / c.positions.spread,
        "ate_rigid": c.ate_rigid.rmse,
        "rpe_rotation_deg": c.rpe_rotation_deg.rmse,
        "rra@2.5": 100 * c.pair_rotations[0].share,
        "rta@2.5": 100 * c.pair_directions[0].share,
        "auc_of_all@2.5": 100 * c.pair_poses[0].auc_of_all,
        "rotation_auc@2.5": 100 * c.pair_rotations[0].auc,
    }
    header, row = rows_of(evaluate([result], reference_path=truth, metrics=list(expected)))
    assert dict(zip(header[1:], map(float, row[1:]), strict=True)) == expected and row[0] == result


def test_a_reference_that_cannot_be_read():
    found = evaluate(RESULTS, reference_path=TRUTH, scenes=["lost", "s2"], metrics=["ate"])
    assert rows_of(found)[1] == ["lost", "no reference", "no reference"]
    with pytest.raises(InputError, match="no such file"):
        evaluate(RESULTS, reference_path=TRUTH, scenes=["lost"])
    with pytest.raises(InputError, match="no scene fits"):
        evaluate(RESULTS, reference_path="nowhere/{scene}")


def test_the_command_takes_the_flag_of_its_own_hint(capsys):
    truth = random_poses(10)
    write_poses(Path("lr=1"), "csv", truth._replace(cam_from_world=FLIP @ truth.cam_from_world))
    command = shlex.split(
        "evaluate --input_paths 'my run=lr=1/poses.csv' lr=1/poses.csv --metrics max_l1_deg,rta@1 "
        "--reference_path truth/s2/bundle.out --output_path out/table.md"
    )
    assert main(command) == 0
    flag = capsys.readouterr().out.split("To apply that, pass ")[1].split(" (or")[0]
    assert main([*command, *shlex.split(flag)]) == 0
    _, _, mended, other = Path("out/table.md").read_text().splitlines()
    assert mended == "| my run | 0.000 | 100.0 |" and other.startswith("| lr=1/poses.csv | ")
    assert "0.000" not in other


def test_methods_run_on_a_database(work):
    before = snapshot(work)
    arguments = {"reference_path": work / "reference", "stop_after": "rotations"}
    found = evaluate(
        {"stored": work / "model"},
        database_path=work / "database.db",
        methods=["colmap", "robust"],
        **arguments,
    )
    theirs, ours, stored = (found.value("", label, "mean_l1_deg") for label in found.labels)
    assert ours == pytest.approx(stored) and ours < theirs and snapshot(work) == before
    assert [row[-1] == "n/a" for row in rows_of(found)[1:]] == [True, True, False]
    found = evaluate(database_path="poor/s2/model.nvm", methods=["lm"], **arguments)
    assert rows_of(found)[1][1] == "failed"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"input_paths": {}}, "needs --input_paths"),
        ({"input_paths": {"reference": "a"}}, "label reference is taken"),
        ({"metrics": ["auc"]}, "'auc' is no metric"),
        ({"metrics": ["auc@0"]}, "angles above 0"),
        ({"metrics": "ate"}, "must be a list"),
        ({"methods": ["lm"]}, "need each other"),
        ({"conventions": {"god": "opengl"}}, "no input has the label god"),
        ({"conventions": {"good": "gl"}}, "'gl' is no convention"),
        ({"output_path": "table.xlsx"}, "must end in"),
        ({"output_path": "good/s9/../s9/poses.csv"}, "this is an input"),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises(OptionError, match=message):
        evaluate(**{"input_paths": RESULTS, "reference_path": TRUTH} | arguments)


def test_the_figure(monkeypatch):
    figures = []

    def keep(figure, path):
        figures.append(figure)
        path.touch()

    monkeypatch.setattr("roba_colmap.report.figure_file._save", keep)
    truth = random_poses(10)
    write_poses(Path("good/s2"), "csv", truth._replace(centres=truth.centres * 5 + 100))
    results = {"_$good$": RESULTS["good"], "poor": RESULTS["poor"]}
    evaluate(results, reference_path=TRUTH, plot_path="figure.pdf")
    curves, *overheads = figures[0].axes
    assert [line.get_ydata()[-1] for line in curves.lines] == pytest.approx([100, 100 * 8 / 30])
    assert [axes.get_title() for axes in overheads] == SCENES
    reference, good, poor = (line.get_xydata() for line in overheads[0].lines)
    assert good == pytest.approx(reference) and poor == pytest.approx(reference[:8])
    assert [text.get_text() for text in figures[0].legends[0].texts] == ["reference", *results]
