"""What the figures show, read from their axes."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scenes import make_camera, make_poses, random_turns, refine

from roba_colmap import compare
from roba_colmap.io.conversion import read_reconstruction, reconstruction_of
from roba_colmap.io.simulated import SimulatedScene, truth
from roba_colmap.linalg.rotations import exp
from roba_colmap.report.format import RejectedPair, WeakLink
from roba_colmap.report.overhead import from_above
from roba_colmap.report.plots import plot_report

COUNT = 12


@pytest.fixture
def panels(monkeypatch):
    """Those of the figure that was drawn last, by title."""
    found = {}

    def keep(figure, path):
        found.clear()
        found.update({axes.get_title(): axes for axes in figure.axes if axes.get_title()})
        assert all(axes.has_data() for axes in found.values())
        path.touch()

    monkeypatch.setattr("roba_colmap.report.figure_file._save", keep)
    return found


def test_errors_are_on_log_scales_and_cameras_have_their_uncertainty(panels, work):
    report = refine(work, stop_after="triangulation", plot_path=work / "figure.png")
    by_image = panels["Rotation error against the reference"]
    assert by_image.get_yscale() == panels["Images within an angle"].get_xscale() == "log"
    assert max(by_image.lines[1].get_ydata()) == report.reference.after.max_l1_deg
    dots = panels["Cameras from above"].collections[-1]
    assert list(dots.get_array()) == sorted(image.uncertainty_deg for image in report.images)


def test_a_weak_link_joins_its_cameras(panels, work):
    report, model = refine(work, stop_after="triangulation"), read_reconstruction(work / "out")
    links = [
        WeakLink("000002.jpg", "000005.jpg", 15, 3.0),
        WeakLink("of", "another model", 15, 2.0),
    ]
    plot_report(replace(report, weak_links=links), model, None, work / "figure.png")
    (line,) = panels["Cameras from above"].lines
    assert line.get_xydata() == pytest.approx(from_above(model, {}).centres[[2, 5], :2])


def test_doubtful_images_and_rejected_pairs_are_marked(panels, work):
    report, model = refine(work, stop_after="triangulation"), read_reconstruction(work / "out")
    images = [replace(image, doubtful=image.name == "000003.jpg") for image in report.images]
    pairs = [
        RejectedPair("000001.jpg", "000006.jpg", "contradicted", 40),
        RejectedPair("000001.jpg", "of another model", "unconfirmed", 16),
    ]
    plot_report(replace(report, images=images, rejected_pairs=pairs), model, None, work / "a.png")
    axes = panels["Cameras from above"]
    xy = from_above(model, {}).centres[:, :2]
    assert axes.lines[0].get_xydata() == pytest.approx(xy[[3]])
    assert np.array(axes.collections[-1].get_segments()) == pytest.approx(xy[None, [1, 6]])


def test_what_has_no_data_has_no_panel(panels, work):
    refine(work, method="colmap", reference_path=None, plot_path=work / "figure.png")
    assert set(panels) == {"Viewing directions", "Rotations by image"}
    assert [line.get_label() for line in panels["Rotations by image"].lines] == ["uncertainty"]
    compare(work / "model", work / "model", output_path=work)
    assert set(panels) == {"Cameras from above"}
    compare(work / "model", work / "reference", output_path=work)
    assert panels["Position difference"].get_yscale() == "log"


def test_every_format_survives_pycolmap_being_imported_first(work):
    program = (
        "import pycolmap, roba_colmap\n"
        "for name in ('a.pdf', 'a.svg'): roba_colmap.compare('model', 'reference', plot_path=name)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=work, check=True)
    assert (work / "a.pdf").read_bytes().startswith(b"%PDF")
    assert "Cameras from above" in (work / "a.svg").read_text()


def level_poses(kind):
    """In a world whose +Y points down."""
    rng = np.random.default_rng(0)
    if kind == "drone":
        centres = np.array([[x, -5.0, z] for x in range(4) for z in range(3)])
        return random_turns(rng, COUNT, 2) @ exp(np.array([[np.pi / 2, 0, 0]])), centres
    rotations, centres = make_poses(rng, "ring" if kind == "portrait" else kind, COUNT)
    return exp(np.array([[0, 0, np.pi / 2 * (kind == "portrait")]])) @ rotations, centres


def in_any_world(rotations, centres):
    (turn,) = random_turns(np.random.default_rng(1), 1, 100)
    poses = rotations @ turn.T, centres @ turn.T + 1e6
    return reconstruction_of(truth(SimulatedScene([make_camera()] * COUNT, *poses, [], [])))


@pytest.mark.parametrize("kind", ["ring", "forward", "slide", "drone", "portrait"])
def test_above_is_found_in_any_world(kind):
    rotations, centres = level_poses(kind)
    view = from_above(in_any_world(rotations, centres), {})
    found = np.vstack([view.centres - view.centres[0], view.directions])
    true = np.vstack([centres - centres[0], rotations[:, 2]])
    sign = np.sign(found[:, 2] @ -true[:, 1]) if kind == "portrait" else 1  # Either edge may be up.
    assert sign * found[:, 2] == pytest.approx(-true[:, 1], abs=0.05 * np.abs(true).max())
    assert np.linalg.det(found.T @ true) > -1e-6  # No mirror image.


def test_gravity_overrules_the_cameras_layout():
    rotations, centres = level_poses("ring")
    model = in_any_world(rotations, centres)
    gravity = dict(zip(model.names, rotations[:, :, 0], strict=True))
    gravity["000000.jpg"] = np.full(3, np.nan)
    assert from_above(model, gravity).directions[:, 2] == pytest.approx(-rotations[:, 2, 0])
