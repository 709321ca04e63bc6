"""What a report says of its own run."""

import json
from pathlib import Path

import numpy as np
import pycolmap

import roba_colmap
from roba_colmap import Options
from roba_colmap.stages.inputs import Inputs
from roba_colmap.stages.provenance import provenance


def test_the_fields_are_plain_json_that_gives_the_options_back():
    options = Options(min_num_matches=np.int64(20), use_triplets=np.False_)
    with pycolmap.Database.open(":memory:") as database:
        found = json.loads(json.dumps(provenance(Inputs(database, Path("sparse")), options)))
    assert found["version"] == roba_colmap.__version__ and Options(**found["options"]) == options
    assert found["inputs"] == {"database_path": "pycolmap.Database", "input_path": "sparse"}
