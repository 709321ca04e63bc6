"""A run touches only its own files, and a georeferenced model keeps its origin."""

import numpy as np
import pycolmap
import pytest
from priors import WGS84, as_wgs84, noisy, outdoors, set_priors, warned
from scenes import centres_in, make_scene, refine, save, snapshot

import roba_colmap
from roba_colmap import OptionError, Options, OutputError
from roba_colmap.api import files

RING = outdoors(make_scene("ring", 16))
WITH_PRIORS = Options(use_prior_position=True)


def mapper(folder, output, images=None, **arguments):
    if images:
        (folder / "list.txt").write_text("".join(f"{index:06d}.jpg\n" for index in images))
        arguments["image_list_path"] = folder / "list.txt"
    database = folder / "database.db"
    return roba_colmap.mapper(database_path=database, output_path=folder / output, **arguments)


def test_adding_images_leaves_the_numbered_models_alone(work):
    mapper(work, "sparse")
    before = snapshot(work / "sparse/0")
    mapper(work, "sparse", input_path=work / "model")
    assert snapshot(work / "sparse/0") == before and (work / "sparse/images.bin").exists()


def test_the_second_of_two_runs_in_place_notices_the_first(work, monkeypatch):
    def meanwhile(*arguments):
        monkeypatch.undo()
        refine(work, model="model", output="model", stop_after="bundle_adjustment")
        meanwhile.written = snapshot(work / "model")
        return files.reconstruct(*arguments)

    monkeypatch.setattr(files, "reconstruct", meanwhile)
    with pytest.raises(OutputError, match="changed while this run worked on it"):
        mapper(work, "model", input_path=work / "model")
    assert snapshot(work / "model") == meanwhile.written


def test_the_reference_is_never_written_over(work):
    with pytest.raises(OptionError, match="the reference would be written over"):
        refine(work, output="reference")
    mapper(work, "sparse")
    before = snapshot(work / "sparse/0")
    mapper(work, "sparse", reference_path=work / "sparse/0")
    assert snapshot(work / "sparse/0/.outdated/0") == before


def test_a_model_of_other_images_is_kept(work, tmp_path):
    before = snapshot(work / "model")
    del before["report.json"]
    report = refine(save(make_scene(count=5), tmp_path / "other"), output=work / "model")
    assert warned(report, "is moved to") and snapshot(work / "model/.outdated/model") == before


def test_every_image_list_and_every_later_run_has_one_origin(tmp_path):
    wgs84 = as_wgs84(noisy(RING.centres, 0.1))
    set_priors(save(RING, tmp_path), wgs84, WGS84)
    first = mapper(tmp_path, "part", range(6, 16), options=WITH_PRIORS)
    assert first.georeference.origin == pytest.approx(wgs84[0])

    # Another database of the same images, whose first prior is elsewhere.
    wgs84[0] = np.nan
    other = set_priors(save(RING, tmp_path / "other"), wgs84, WGS84)
    for output, options in (("with", WITH_PRIORS), ("without", None)):
        report = mapper(other, output, input_path=tmp_path / "part/0", options=options)
        assert report.georeference.origin == first.georeference.origin
        assert "east, north, up from" in str(report)
        moves_m = centres_in(other / output)[6:] - centres_in(tmp_path / "part/0")
        assert np.abs(moves_m).max() < 0.5


@pytest.mark.parametrize("without", [slice(None), slice(0, None, 2)])
def test_priors_without_an_altitude_are_used(tmp_path, without):
    wgs84 = as_wgs84(noisy(RING.centres, 0.1))
    wgs84[without, 2] = np.nan
    report = mapper(set_priors(save(RING, tmp_path), wgs84, WGS84), "out", options=WITH_PRIORS)
    assert report.georeference.num_used == 16 and warned(report, "only the horizontal positions")
    gaps_m = centres_in(tmp_path / "out/0") - RING.centres
    assert np.abs(gaps_m - np.median(gaps_m, axis=0))[:, :2].max() < 0.5
    model = pycolmap.Reconstruction(tmp_path / "out/0")
    downs = [image.cam_from_world().rotation.matrix()[1] for image in model.images.values()]
    assert np.mean(downs, axis=0)[2] < -0.95
