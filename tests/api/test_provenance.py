"""What a report says of its own run."""

import json
from pathlib import Path

import numpy as np
import pycolmap

import roba_colmap
from roba_colmap import Options
from roba_colmap.cli.main import main
from roba_colmap.io.inputs import Inputs
from roba_colmap.report.provenance import provenance


def test_the_fields_are_plain_json_that_gives_the_options_back():
    options = Options(min_num_matches=np.int64(20), use_triplets=np.False_)
    with pycolmap.Database.open(":memory:") as database:
        found = json.loads(json.dumps(provenance(Inputs(database, Path("sparse")), options)))
    assert found["version"] == roba_colmap.__version__ and Options(**found["options"]) == options
    assert found["inputs"] == {"database_path": "pycolmap.Database", "input_path": "sparse"}


def test_the_written_report_explains_its_run(work, monkeypatch):
    monkeypatch.chdir(work)
    command = "refine --database_path database.db --stop_after rotations --output_path out"
    for num_iterations, converged in ((100, True), (1, False)):
        assert main([*command.split(), f"--max_num_iterations={num_iterations}"]) == 0
        report = json.loads(Path("out/report.json").read_text())
        assert (report["format_version"], report["version"]) == (1, roba_colmap.__version__)
        assert report["inputs"] == {"database_path": "database.db"}
        expected = vars(Options(max_num_iterations=num_iterations)) | {"output_type": "BIN"}
        expected |= {name: [] for name, value in expected.items() if value == ()}
        assert report["options"] == expected and report["converged"] is converged
        assert any("did not converge" in text for text in report["warnings"]) != converged
