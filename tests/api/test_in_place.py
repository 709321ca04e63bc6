"""Writing over the input, and into a folder with the user's own things."""

import json
import shutil
import threading
from dataclasses import replace

import pycolmap
import pytest
from scenes import difference_deg, make_scene, merge, perturb, refine, save, snapshot, write

from roba_colmap import InputError, OutputError, compare
from roba_colmap.io.folders import reserved
from roba_colmap.io.model_folder import read_model
from roba_colmap.report.format import BeforeAfter
from roba_colmap.report.output_folder import check_fit_to_replace


@pytest.mark.parametrize("motion", ["arc", "ring", "forward"])
def test_the_database_of_another_scene_is_refused(motion, work, tmp_path):
    other = save(make_scene(motion, seed=5), tmp_path / "other")
    before = snapshot(work)
    with pytest.raises(InputError, match=r"other.database.db: its matches contradict the model's"):
        refine(work, database=other / "database.db", model="model", output="model")
    assert snapshot(work) == before


@pytest.mark.parametrize("stop_after", ["rotations", "triangulation"])
def test_nor_does_it_replace_a_model_without_tracks(stop_after, work, tmp_path):
    """It covers only half of the images, and the others must not outvote those."""
    other = save(make_scene("ring", 4), tmp_path / "other") / "database.db"
    before = snapshot(work)
    with pytest.raises(OutputError, match="of its 4 matched rotations contradict"):
        refine(
            work,
            database=other,
            model="reference",
            output="reference",
            stop_after=stop_after,
            reference_path=None,
        )
    assert snapshot(work) == before


def test_a_much_worse_result_does_not_replace_the_input(work):
    for name in ("model", "sparse/0"):
        model = pycolmap.Reconstruction(work / "text")
        write(model, work / name)
    arguments = {"method": "adam", "max_num_iterations": 1, "stop_after": "triangulation"}
    before = snapshot(work)
    for source, output in (("model", "text/../model"), ("sparse",) * 2, ("sparse", "sparse/0")):
        with pytest.raises(OutputError, match=r"error would rise.*another --output_path"):
            refine(work, model=source, output=output, **arguments)
    assert snapshot(work) == before
    error_px = refine(work, model="model", **arguments).reprojection_error_px
    assert error_px.after > 2 * error_px.before


def test_the_limits_for_replacing_the_input(work):
    report = replace(refine(work, model="model"), reprojection_error_px=BeforeAfter(0.5, 1.0))

    def with_first(count, **fields):
        changed = [replace(image, **fields) for image in report.images[:count]]
        return replace(report, images=changed + report.images[count:])

    for sign in ({"status": "contradicts"}, {"replaced": True}, {"change_deg": 10.1}):
        check_fit_to_replace(work, with_first(4, **sign))
        with pytest.raises(OutputError, match="5 of its 8 matched rotations"):
            check_fit_to_replace(work, with_first(5, **sign))
    for after_px, cause in ((1.01, "from 0.500 to 1.010 px"), (None, "none of its points")):
        worse = replace(report, reprojection_error_px=BeforeAfter(0.5, after_px))
        with pytest.raises(OutputError, match=cause):
            check_fit_to_replace(work, worse)


def test_a_model_named_by_its_parent_is_replaced_where_it_is(work):
    small = pycolmap.Reconstruction(work / "model")
    small.deregister_frame(1)
    untouched = snapshot(write(small, work / "sparse/0"))
    write(perturb(pycolmap.Reconstruction(work / "model"), 2.0), work / "sparse/1")
    refine(work, model="sparse", output="sparse")
    assert sorted(path.name for path in (work / "sparse").iterdir()) == ["0", "1"]
    assert difference_deg(work / "sparse/1", work / "reference") < 0.1
    assert snapshot(work / "sparse/0") == untouched


def test_refining_one_of_several_models_in_place_leaves_the_others(tmp_path):
    save(merge(make_scene(), make_scene(count=3)), tmp_path)
    refine(tmp_path, stop_after="triangulation")
    before = snapshot(tmp_path / "out/1")
    refine(tmp_path, database=None, model="out", stop_after="triangulation")
    assert snapshot(tmp_path / "out/1") == before != {}


@pytest.mark.parametrize("content", ['{"models": [{"folder": "1"}]}', "[" * 9999, "my notes"])
def test_foreign_results_are_kept_under_other_names(content, work):
    (work / "out").mkdir()
    for name in ("report.json", "report.old.json", "comparison.json"):
        (work / "out" / name).write_text(content)
    assert "kept as report.old-2.json" in refine(work).warnings[0]
    assert refine(work).warnings == []
    for _ in range(2):
        compare(work / "out", work / "model", output_path=work / "out", plot_path=work / "a.svg")
    kept = {path.name: path.read_text() for path in (work / "out").glob("*.old*")}
    assert kept == dict.fromkeys(
        ["report.old.json", "report.old-2.json", "comparison.old.json"], content
    )
    assert json.loads((work / "out/report.json").read_text())["method"] == "robust"


def test_a_private_model_stays_private_in_the_other_format(work):
    for path in (work / "text").iterdir():
        path.chmod(0o600)
    refine(work, model="text", output="text", stop_after="triangulation")
    assert {path.stat().st_mode & 0o777 for path in (work / "text").iterdir()} == {0o600}
    assert (work / "text/frames.bin").exists()


def test_a_model_that_a_killed_run_had_moved_away_is_put_back_first(work):
    hidden = work / "model/.roba-colmap-1/old"
    hidden.mkdir(parents=True)
    shutil.move(work / "model/cameras.bin", hidden)
    with pytest.raises(InputError, match="a run was killed"):
        refine(work, model="model")
    report = refine(work, model="model", output="model", stop_after="triangulation")
    assert report.models[0].num_points > 200 and not hidden.parent.exists()


def test_reading_waits_for_a_writer(work):
    pytest.importorskip("fcntl")
    reader = threading.Thread(target=read_model, args=[work / "model"])
    with reserved(work / "model"):
        reader.start()
        reader.join(0.2)
        assert reader.is_alive()
    reader.join()
