"""The table of heuristics, and the script that switches them off."""

from pathlib import Path

import numpy as np
from scenes import make_camera, make_scene, save, with_camera

from benchmarks import ablate


def test_each_heuristic_can_be_switched_off_and_has_a_test():
    tests = "".join(
        path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("test_*.py")
    )
    for name, switch in ablate.HEURISTICS.items():
        with ablate.without(name):
            assert (f"def {switch.test}(" if switch.test else f'"{name}"') in tests, name


def test_the_script_names_the_captures_that_change(tmp_path, monkeypatch, capsys):
    save(make_scene(), tmp_path / "calibrated")
    points = np.random.default_rng(0).uniform([-7, -5, 3], [7, 5, 8], (300, 3))
    fisheye = make_scene(
        count=12, camera=make_camera("OPENCV_FISHEYE"), noise_px=0.3, points=points
    )
    save(with_camera(fisheye, make_camera("RADIAL")), tmp_path / "fisheye")
    arguments = ["ablate", str(tmp_path), "--heuristics", "fisheye by barrel"]
    monkeypatch.setattr("sys.argv", arguments)
    monkeypatch.setattr("logging.Logger.setLevel", lambda *_: None)
    ablate.main()
    heading, change = capsys.readouterr().out.splitlines()
    assert heading.startswith("Without fisheye by barrel") and change.startswith("  fisheye: right")
