"""Our bundle adjustment, against finite differences and against COLMAP's."""

from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from scenes import difference_deg, make_camera, make_scene, refine, save

from roba_colmap import Options
from roba_colmap.io.bundle_adjustment import Freedom, WeightedPriors, adjust_by_colmap
from roba_colmap.io.camera import ColmapCamera
from roba_colmap.io.conversion import reconstruction_of
from roba_colmap.io.model_folder import read_model
from roba_colmap.io.pycolmap_objects import from_reconstruction
from roba_colmap.optim.layout import plan_layout
from roba_colmap.optim.normal_equations import NormalEquations, multiply
from roba_colmap.scene.lenses import MAX_PINCUSHION, Lenses
from roba_colmap.structure import bundle_adjustment
from roba_colmap.structure.blocks import Intrinsics
from roba_colmap.structure.joint_adjustment import _with_values, adjust_jointly, parameters_of
from roba_colmap.structure.terms.joint_reprojection import JointReprojectionTerm
from roba_colmap.structure.terms.plausible_lenses import PlausibleLensTerm
from roba_colmap.structure.terms.position_priors import PositionPriorTerm
from roba_colmap.support.threads import threads

DISTORTIONS = {
    "SIMPLE_PINHOLE": (),
    "PINHOLE": (),
    "SIMPLE_RADIAL": (-0.1,),
    "RADIAL": (-0.1, 0.03),
    "OPENCV": (-0.1, 0.03, 0.01, -0.02),
    "SIMPLE_FISHEYE": (),
    "FISHEYE": (),
    "SIMPLE_RADIAL_FISHEYE": (0.1,),
    "RADIAL_FISHEYE": (0.1, -0.05),
    "OPENCV_FISHEYE": (0.1, -0.05, 0.2, 0.1),
    "EQUIRECTANGULAR": (),
}
TIGHT = Options(ba_function_tolerance=1e-8)


def make_model(
    name="SIMPLE_RADIAL", *, extra=None, noise_px=0.0, rigs=1, cameras=2, frames=4, points=30
):
    camera = make_camera(name, extra=DISTORTIONS[name] if extra is None else extra)
    pycolmap.set_random_seed(0)
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=rigs,
        num_cameras_per_rig=cameras,
        num_frames_per_rig=frames,
        num_points3D=points,
        camera_width=camera.width,
        camera_height=camera.height,
        camera_model_id=camera.model,
        camera_params=camera.params.tolist(),
        sensor_from_rig_translation_stddev=0.5,
    )
    model = reconstruction_of(from_reconstruction(pycolmap.synthesize_dataset(options)))
    rng = np.random.default_rng(0)
    noisy = [pixels + noise_px * rng.standard_t(4, pixels.shape) for pixels in model.keypoints]
    return replace(model, keypoints=noisy)


def freedom_of(model, **changes):
    frames, cameras = np.ones(len(model.origins), bool), np.ones(len(model.cameras), bool)
    return Freedom(frames, ~model.rigs.is_reference, cameras, True, True, False)._replace(**changes)


def adjusted(model, freedom, options=TIGHT, forced=True, **arguments):
    forced = np.full((len(model.cameras), 8), forced)
    return adjust_jointly(model, options, freedom, forced, **{"robust": True} | arguments)


def free_columns(parameters):
    return np.concatenate([block.free.ravel() for block in parameters.blocks])


def moved(parameters, size):
    step = np.random.default_rng(0).normal(0, size, parameters.num_columns)
    return parameters.plus(step * free_columns(parameters))


def huber_cost(model):
    return np.sum(np.where(model.errors_px < 1, model.errors_px**2, 2 * model.errors_px - 1)) / 2


def priors_of(model):
    images = np.arange(model.num_images)
    covariances = np.tile(np.diag([1e-4, 4e-4, 9e-4]), (len(images), 1, 1))
    return WeightedPriors(images, model.centres, covariances, 2.8)


def gradient_of(term, parameters):
    out = np.zeros(parameters.num_columns + 1)
    term.linearize(parameters).quadratic.add_gradient(out)
    return out[:-1][free_columns(parameters)]


def differences_of(function, parameters, size=1e-6):
    steps = size * np.eye(parameters.num_columns)[free_columns(parameters)]
    gaps = [function(parameters.plus(step)) - function(parameters.plus(-step)) for step in steps]
    return np.array(gaps) / (2 * size)


@pytest.mark.parametrize("name", DISTORTIONS)
def test_the_equations_are_those_of_colmaps_cameras(name):
    model = make_model(name, frames=2, points=8)
    parameters = parameters_of(model, freedom_of(model, principal_point=True))
    term = JointReprojectionTerm.of(model, parameters, np.inf)
    linearization = term.linearize(parameters)
    assert linearization.cost < 1e-6

    def pixels(parameters, xyz=model.points.xyz):
        views = _with_values(model, parameters).views(xyz)
        return np.concatenate([camera.project(rays).ravel() for _, camera, rays, _ in views])

    by_view = differences_of(pixels, parameters).T
    xyz = model.points.xyz
    shifts = 1e-6 * np.eye(xyz.size).reshape(-1, *xyz.shape)
    by_point = np.array(
        [pixels(parameters, xyz + h) - pixels(parameters, xyz - h) for h in shifts]
    ).T
    reduced = by_view - by_point @ np.linalg.lstsq(by_point, by_view)[0]
    free = free_columns(parameters)
    found = np.array(
        [multiply([linearization.quadratic], x)[free] for x in np.eye(len(free))[free]]
    )
    scales = np.linalg.norm(by_view, axis=0)
    assert np.abs((found - reduced.T @ reduced) / np.outer(scales, scales)).max() < 1e-4


def test_the_gradient_is_that_of_hubers_loss():
    model = make_model(noise_px=1.0, frames=3)
    parameters = parameters_of(model, freedom_of(model))
    term = JointReprojectionTerm.of(model, parameters, 1.0)
    term = term.linearize(parameters).term_after(np.zeros(parameters.num_columns))
    at_minimum = model.with_xyz(term.xyz(parameters))
    assert term.linearize(parameters).cost == pytest.approx(huber_cost(at_minimum))
    expected = differences_of(lambda each: huber_cost(_with_values(at_minimum, each)), parameters)
    assert np.abs(gradient_of(term, parameters) - expected).max() < 0.05 * np.abs(expected).max()


@pytest.mark.parametrize("strategy", ["dense", "banded", "iterative"])
@pytest.mark.parametrize("shape", [{"frames": 20}, {"rigs": 20, "cameras": 1, "frames": 1}])
def test_each_strategy_solves_the_equations(strategy, shape):
    model = make_model(noise_px=1.0, **shape)
    freedom = freedom_of(model, frames=np.arange(20) % 7 > 0)
    parameters = parameters_of(model, freedom)
    quadratics = [JointReprojectionTerm.of(model, parameters, 1.0).linearize(parameters).quadratic]
    equations = NormalEquations(plan_layout(parameters, quadratics, strategy), quadratics)
    gradient = equations.gradient() * free_columns(parameters)
    left = equations.multiply(equations.solve(gradient, 1e-8)) * free_columns(parameters) - gradient
    assert np.abs(left).max() < 1e-5 * np.abs(gradient).max()


def test_the_priors_are_zero_at_the_truth_and_have_the_gradients_of_their_costs():
    model = make_model("OPENCV", extra=(0.05,))
    parameters = parameters_of(model, freedom_of(model))
    lenses = Lenses.of([camera.lens for camera in model.cameras])
    off = moved(parameters, 0.02)
    off[Intrinsics].values[:, 4] += 0.1
    for term in (
        PlausibleLensTerm(parameters[Intrinsics], lenses, np.array([False, True])),
        PositionPriorTerm(priors_of(model), model.rigs),
    ):
        assert term.linearize(parameters).cost < 1e-12
        expected = differences_of(lambda each, term=term: term.linearize(each).cost, off)
        assert np.abs(gradient_of(term, off) - expected).max() < 0.01 * np.abs(expected).max()


@pytest.mark.parametrize("name", ["SIMPLE_RADIAL", "OPENCV", "RADIAL_FISHEYE", "EQUIRECTANGULAR"])
def test_it_reaches_colmaps_cost_from_a_perturbed_start(name):
    model = make_model(name, noise_px=0.7, points=100)
    freedom = freedom_of(model, cameras=np.full(2, name != "EQUIRECTANGULAR"))
    start = _with_values(model, moved(parameters_of(model, freedom), 0.01))
    ours = adjusted(start, freedom)
    least = huber_cost(adjust_by_colmap(start, TIGHT, freedom, robust=True).model)
    assert ours.converged
    assert huber_cost(ours.model) == pytest.approx(least, rel=1e-3)


def test_what_is_fixed_stays_exactly():
    model = make_model(noise_px=0.7)
    frames = np.arange(4) > 1
    freedom = freedom_of(model, frames=frames, mounts=np.zeros(2, bool), cameras=np.arange(2) > 0)
    found = adjusted(model, freedom).model
    assert np.array_equal(np.any(found.origins != model.origins, axis=1), frames)
    assert np.array_equal(found.rig_from_world[~frames], model.rig_from_world[~frames])
    assert np.array_equal(found.rigs.offsets, model.rigs.offsets)
    assert found.cameras[0] is model.cameras[0]
    assert np.array_equal(found.cameras[1].params != model.cameras[1].params, [1, 0, 0, 1])


def test_position_priors_bring_the_model_back_far_from_the_origin():
    model = make_model()
    model = replace(model.with_xyz(model.points.xyz + 5e6), origins=model.origins + 5e6)
    start = replace(model.with_xyz(model.points.xyz + 0.02), origins=model.origins + 0.02)
    found = adjusted(start, freedom_of(model, rotations=False), priors=priors_of(model)).model
    assert np.abs(found.centres - model.centres).max() < 1e-4
    assert np.array_equal(found.rig_from_world, model.rig_from_world)


def test_the_prior_keeps_a_weakly_seen_lens_plausible_unless_it_is_forced():
    model = make_model("OPENCV", extra=(), noise_px=2.0, cameras=1, frames=3, points=15)

    def oddity(forced):
        camera = adjusted(model, freedom_of(model), forced=forced).model.cameras[0]
        lens = camera.lens._replace(params=np.r_[camera.lens.params[0], camera.params[4:6]])
        pincushion = Lenses.of([lens]).pincushion.sum()
        return max(pincushion / (2 * MAX_PINCUSHION), np.ptp(np.log(camera.params[:2])) / 0.005)

    assert oddity(forced=False) < 1 < oddity(forced=True)


@pytest.mark.parametrize(("is_estimated", "limit_px"), [(False, 30), (True, 90)])
def test_the_prior_holds_a_focal_length_on_a_straight_path(is_estimated, limit_px, tmp_path):
    save(make_scene("forward", 6, camera=make_camera("PINHOLE")), tmp_path)
    refine(tmp_path, stop_after="triangulation", refine_intrinsics=False)
    model = reconstruction_of(read_model(tmp_path / "out"))
    model = replace(model, cameras=[ColmapCamera(make_camera("SIMPLE_PINHOLE"))])
    model = replace(model, estimated=np.full_like(model.estimated, is_estimated))
    held, free = (
        adjusted(model, freedom_of(model), forced=forced).model.cameras[0].params[0]
        for forced in (False, True)
    )
    assert abs(held - 600) < limit_px < abs(free - 600)


def test_the_limit_on_steps_holds_and_never_raises_the_cost():
    model = make_model(noise_px=0.7)
    freedom = freedom_of(model)
    start = _with_values(model, moved(parameters_of(model, freedom), 0.1))
    found = [adjusted(start, freedom, Options(ba_max_num_iterations=n)) for n in (1, 2, 3)]
    assert not any(each.converged for each in found)
    assert np.all(np.diff([huber_cost(start), *(huber_cost(each.model) for each in found)]) <= 0)


def test_points_behind_their_cameras_are_no_gain():
    model = make_model(noise_px=1.0)
    parameters = parameters_of(model, freedom_of(model))
    term = JointReprojectionTerm.of(model, parameters, 1.0)
    hidden = replace(term, rays=-term.rays).linearize(parameters)
    lost = replace(term, rays=np.nan * term.rays).linearize(parameters)
    assert min(hidden.cost, lost.cost) > term.linearize(parameters).cost


def test_the_number_of_threads_changes_nothing():
    model = make_model(noise_px=0.7, frames=30, points=800)
    found = []
    for count in (1, 3):
        with threads(count):
            found.append(adjusted(model, freedom_of(model), Options()).model)
    assert np.array_equal(found[0].origins, found[1].origins)
    assert np.array_equal(found[0].points.xyz, found[1].points.xyz)


@pytest.mark.parametrize(("name", "is_ours"), [("PINHOLE", True), ("FULL_OPENCV", False)])
def test_colmap_adjusts_on_request_and_where_we_lack_the_camera(
    name, is_ours, tmp_path, monkeypatch
):
    calls = []

    def spy(*args, **kwargs):
        calls.append(args[1].ba_solver)
        return adjust_by_colmap(*args, **kwargs)

    monkeypatch.setattr(bundle_adjustment, "adjust_by_colmap", spy)
    save(make_scene(count=6, camera=make_camera(name)), tmp_path)
    for solver in ("auto", "colmap"):
        options = {"ba_solver": solver, "refine_intrinsics": False}
        refine(tmp_path, output=solver, stop_after="bundle_adjustment", **options)
    assert calls == ["auto", "colmap"][is_ours:]
    assert difference_deg(tmp_path / "auto", tmp_path / "colmap") < 0.005
