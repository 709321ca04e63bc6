import json
import os
import re
import subprocess
import sys

import numpy as np
import pycolmap
import pytest
from scenes import perturb, snapshot, sql, write

import roba_colmap
from roba_colmap.cli.commands import build_parser
from roba_colmap.cli.main import main
from roba_colmap.io.log import colmap_log


@pytest.fixture
def run(work, monkeypatch, capfd):
    monkeypatch.chdir(work)

    def run(command):
        capfd.readouterr()
        return main(command.split()), *capfd.readouterr()

    return run


def test_refine_prints_a_summary_and_nothing_else(run, work):
    status, out, err = run(
        "refine --database_path database.db --output_path new/out --reference_path reference"
    )
    assert (status, err) == (0, "")
    report = json.loads((work / "new" / "out" / "report.json").read_text())
    before, after = (report["reference"][when]["mean_l1_deg"] for when in ("before", "after"))
    assert f"{before:10.4f}{after:10.4f}" in out and "8 used, 0 dropped" in out
    assert (
        pycolmap.Reconstruction(work / "new" / "out").num_points3D()
        == report["models"][0]["num_points"]
        > 0
    )


def test_colmaps_log_on_request(run):
    command = "refine --database_path database.db --output_path out --method colmap --verbose 1"
    assert "global_" in run(command)[2]


def test_the_time_of_each_stage_on_request(run):
    command = "refine --input_path model --output_path out --stop_after rotations --verbose"
    brief, full = (re.findall(r"\d s\b.*", run(f"{command} {flag}")[1]) for flag in "01")
    assert len(brief) == 1 and any(line.endswith(" s read") for line in full)


@pytest.mark.parametrize(
    "command", ["refine", "mapper", "check", "merge", "model_merger", "compare", "evaluate"]
)
def test_the_help_ends_with_an_example_that_parses(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    _, *words = capsys.readouterr().out.splitlines()[-1].split()
    assert build_parser().parse_args(words).command == command


def test_a_seed_repeats_the_model(run, work):
    for name in ("first", "second"):
        run(
            f"refine --database_path database.db --output_path {name} "
            "--random_seed 3 --num_threads 1"
        )
    assert (work / "first" / "images.bin").read_bytes() == (
        work / "second" / "images.bin"
    ).read_bytes()


@pytest.mark.parametrize(
    "flag", ["adam_square_root", "adam_approximate_gradient", "max_num_iterations"]
)
def test_adams_flags_reach_it(flag, run, work):
    command = (
        "refine --database_path database.db --method adam --stop_after rotations --output_path"
    )
    run(f"{command} plain")
    run(f"{command} changed --{flag} {7 if flag == 'max_num_iterations' else 0}")
    assert roba_colmap.compare(work / "plain", work / "changed").max_l1_deg > 1e-4


@pytest.mark.parametrize(
    ("arguments", "expected", "message"),
    [
        ("", 2, "--database_path, --input_path or both"),
        ("--database_path missing.db", 1, "missing.db: no such file"),
        ("--input_path reference", 1, "needs its database"),
        ("--database_path database.db --image_list_path nothing.txt", 1, "nothing.txt"),
        ("--database database.db", 2, "unrecognized"),
        ("--method best", 2, "invalid choice"),
        ("--num_threads 0", 2, "num_threads"),
        ("--min_num_matches -4", 2, "min_num_matches"),
        ("--refine_intrinsics maybe", 2, "refine_intrinsics"),
        ("--refine_intrinsics 1 --method lm", 2, "needs method robust"),
        ("--adam_square_root 0", 2, "only applies to method adam"),
        ("--verbose 2", 2, "0 or 1"),
        ("--plot_path figure.doc", 2, ".png"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(arguments, expected, message, run, work):
    before = snapshot(work)
    status, out, err = run(f"refine --output_path out {arguments}")
    assert (status, out, err.count("\n")) == (expected, "", 1) and message in err
    assert snapshot(work) == before


def test_compare(run, work):
    write(perturb(pycolmap.Reconstruction(work / "model"), 1.0), work / "turned")
    status, out, _ = run(
        "compare --input_path1 model --input_path2 turned "
        "--database_path database.db --output_path out"
    )
    result = json.loads((work / "out" / "comparison.json").read_text())
    assert (
        status == 0
        and result["num_images"] == 8
        and 0.7 < result["mean_l1_deg"] <= result["mean_l2_deg"] < 1.05
    )
    assert (
        result["images"][0]["l1_deg"] == result["max_l1_deg"] and result["images"][0]["name"] in out
    )
    assert result["score1"]["residual_px"] < 0.35 and result["score2"]["residual_px"] > 1
    assert result["score1"]["inlier_share"] > 0.9 > result["score2"]["inlier_share"]
    assert np.std(pycolmap.Bitmap.read(work / "out" / "comparison.png", True).to_array()) > 10


def test_names_stay_text_in_the_terminal_and_the_figure(run, work):
    sql(work / "database.db", "UPDATE images SET name = ? WHERE image_id = 1", "$\\bad{$<b>\x1b[2J")
    run(
        "refine --database_path database.db --output_path out "
        "--stop_after rotations --plot_path figure.svg"
    )
    assert "$\\bad{$&lt;b&gt;\\x1b[2J" in (work / "figure.svg").read_text()
    out = run("compare --input_path1 out --input_path2 model")[1]
    assert "\\x1b[2J" in out and "\x1b" not in out


def test_demo(run, work):
    status, out, err = run("demo --output_path demo")
    assert "doubtful" not in err
    theirs, ours = next(line for line in out.splitlines() if "mean, L1" in line).split()[-2:]
    assert status == 0 and float(ours) < 0.5 * float(theirs)
    assert pycolmap.Reconstruction(work / "demo").num_points3D() > 0
    assert (work / "demo" / "report.png").stat().st_size > 10_000


def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "roba_colmap", "refine", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--stop_after" in result.stdout
    assert not any(name in result.stderr for name in ("numba", "pycolmap", "numpy"))


@pytest.mark.slow
def test_a_first_run_explains_itself_and_survives_pycolmap_being_imported_first(work):
    program = (
        "import pycolmap, roba_colmap; "
        "roba_colmap.compare('model', 'text', database_path='database.db', output_path='out'); "
        "roba_colmap.refine_rotations(pycolmap.Reconstruction('model'), None, "
        "roba_colmap.Options(method='lm'))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(work / "cache")}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", program],
            cwd=work,
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert first.stderr.count("compiling") == 1 and "compiling" not in second.stderr


def test_the_public_names():
    assert all(getattr(roba_colmap, name).__doc__ for name in roba_colmap.__all__)
    with pytest.raises(TypeError):
        roba_colmap.Options(metod="lm")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs /dev/full")
@pytest.mark.parametrize(
    ("arguments", "expected", "message"),
    [
        ("compare --input_path1 model --input_path2 text >/dev/full", 1, "No space left"),
        ("--help >/dev/full", 1, "No space left"),
        ("refine --input_path model --output_path out --verbose 1 >&- 2>&-", 0, ""),
        ("compare 2>/dev/full", 2, ""),
        ("--help", 0, ""),
    ],
)
def test_a_full_or_closed_output_gives_no_traceback(arguments, expected, message, work):
    nobody_reads, pipe = os.pipe()
    os.close(nobody_reads)
    result = subprocess.run(
        ["sh", "-c", f'"$0" -m roba_colmap {arguments}', sys.executable],
        cwd=work,
        stdout=pipe,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONUNBUFFERED": ""},
    )
    os.close(pipe)
    assert (result.returncode, result.stderr.count("\n")) == (expected, bool(message))
    assert message in result.stderr


def test_overlapping_jobs_restore_colmaps_log_level(monkeypatch):
    monkeypatch.setattr(pycolmap.logging, "minloglevel", 1)
    first, second = colmap_log(False), colmap_log(True)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert pycolmap.logging.minloglevel == 0
    second.__exit__(None, None, None)
    assert pycolmap.logging.minloglevel == 1
