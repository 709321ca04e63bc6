"""Switch off each heuristic of the rotations in turn, and print the captures that then change.

Each sub-folder of a FOLDER holds a `database.db` and a `reference` model. A heuristic for which
nothing is printed is a candidate for deletion. It may also serve inputs that the folders lack, so
try the test that the table names for it first.
"""

import argparse
import logging
import math
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from unittest import mock

import numpy as np

import roba_colmap
from benchmarks.captures.judge import judge
from roba_colmap.api.mapper import run_mapper
from roba_colmap.rotations.initialization import relative_poses

# An error has changed if it did so by this ratio. The floors keep tiny errors from counting.
_MIN_RATIO = 1.1
_FLOOR_DEG = 0.003
_FLOOR_PERCENT = 0.01


T = TypeVar("T")


class Switch(NamedTuple):
    target: str  # A constant or a function, by its path within the package.
    off: Any  # What takes its place.
    test: str = ""  # One that fails without it, if no test switches it off by name.


def _always(value: Any) -> Callable[..., Any]:
    return lambda *_: value


def _unchanged(first: Any, *_: Any) -> Any:
    return first


def _all_pairs(value: bool) -> Callable[..., np.ndarray]:
    """It takes anything with pairs, or an estimate."""
    return lambda first, *_: np.full(len(getattr(first, "graph", first).pairs), value)


_DUPLICATES = "matches.duplicate_structure."

# Compiled kernels cannot be patched, so their rules are not here. tests/kernels tests those.
HEURISTICS = {
    # Preparing the matches.
    "copies": Switch("matches.copies._originals", lambda graph: np.arange(graph.num_images)),
    "shared keypoints": Switch(
        "matches.shared_keypoints._MAX_PAIRWISE_SHARE", 0.0, "test_false_and_odd_matches"
    ),
    "static keypoints": Switch("matches.static_matches._STILL_PX", -1.0, "test_a_logo_is_masked"),
    "still cameras": Switch("matches.static_keypoints._cameras_stood_still", _all_pairs(False)),
    "few static keypoints": Switch("matches.static_keypoints._MIN_STATIC_KEYPOINTS", 0),
    "second verification": Switch("matches.static_matches._MIN_MISLEADING_SHARE", np.inf),
    # First rotations.
    "small turns": Switch(
        "rotations.initialization.relative_poses", lambda graph, **_: relative_poses(graph, False)
    ),
    "two poses": Switch(
        "rotations.initialization.weigh_poses",
        lambda graph, _: np.tile([1.0, 0.0], (len(graph.pairs), 1)),
        "test_random_start",
    ),
    "triangles": Switch("rotations.cycles._NUM_BELIEF_ROUNDS", 0),
    "limit on triangles": Switch(
        "rotations.cycles._MAX_TRIANGLES", np.inf, "test_false_and_odd_matches"
    ),
    "strength by misfit": Switch(
        "rotations.averaging._strength", lambda counts, _: np.sqrt(counts)
    ),
    "falling scale": Switch("rotations.averaging._L1_SCALES_DEG", 8 * (0.5,)),
    "cutoff in averaging": Switch(
        "rotations.averaging._AVERAGING_CUTOFFS_DEG", (), "test_random_start"
    ),
    "planar starts": Switch(
        "rotations.initialization._MIN_AMBIGUOUS_SHARE",
        np.inf,
        "test_trying_both_planar_poses_mends_short_flights_towards_a_wall",
    ),
    "planar tie": Switch(
        "rotations.initialization._TIE_PER_MATCH",
        0.0,
        "test_driving_over_a_plane_avoids_its_false_pose",
    ),
    # Given rotations and gravity. `mapper` has neither, so only their tests show these.
    "check of given rotations": Switch(
        "pipeline.robust_method.replace_contradicted_rotations",
        _unchanged,
        "test_bad_rotations_are_replaced_and_named",
    ),
    "half turns": Switch(
        "rotations.given_rotations._MAX_GAP_DEG",
        np.inf,
        "test_a_view_that_is_upside_down_on_a_straight_drive",
    ),
    "rotation priors": Switch(
        "rotations.given_poses.RotationPriorTerm",
        _always(None),
        "test_a_good_model_of_a_sparse_capture_survives_in_place",
    ),
    "gravity gain": Switch("rotations.terms.gravity._DRIFT_GAIN", 1.0),
    # The weights of matches and pairs.
    "typical parallax": Switch("rotations.refinement._weighing_parallax", _unchanged),
    "pair weights": Switch("rotations.terms.pairs._PAIR_CUTOFF_RATIO", 1e6),
    "floor of the pair cutoff": Switch("rotations.terms.pairs._MIN_CUTOFF_PX", 0.0),
    "floor for main pairs only": Switch("rotations.terms.pairs._MIN_MAIN_SHARE", 0.0),
    "noise without copies": Switch("rotations.terms.pairs._NOISE_FREE_PX", 0.0),
    "noisy bridges": Switch("rotations.estimate._BRIDGE_RATIO", 1.0, "test_random_start"),
    # Self-calibration.
    "prediction": Switch(
        "calibration.model_selection._is_promising", lambda _, hypothesis: hypothesis.cameras.any()
    ),
    "zoom hint": Switch("calibration.hypotheses._MIN_ZOOM_HINT", -np.inf),
    "held-out test": Switch("calibration.held_out._on_unseen_half", _unchanged),
    "one camera's gain": Switch(
        "calibration.held_out._CHANCE_GAIN_OF_ONE_CAMERA",
        np.inf,
        "test_one_wrong_camera_shows_in_its_own_residuals",
    ),
    "magnification": Switch(
        "calibration.held_out._log_magnification",
        lambda graph: np.zeros(graph.num_images),
        "test_a_pinhole_with_distortion_gets_radial_terms",
    ),
    "mounts first": Switch("calibration.model_selection._explains_as_much", _always(False)),
    "predicted change": Switch(
        "calibration.model_selection.excess",
        lambda _, changes: 0 * changes,
        "test_flat_ground_does_not_become_a_dome",
    ),
    "fisheye by barrel": Switch("calibration.model_selection._FISHEYE_BARREL", np.inf),
    "significant lenses": Switch(
        "calibration.significance.typical", _always(0.0), "test_flat_ground_does_not_become_a_dome"
    ),
    "open focal lengths": Switch(
        "calibration.significance._MAX_FOCAL_DEVIATION",
        np.inf,
        "test_intrinsics_that_cannot_be_found_stay_put",
    ),
    "open but far off": Switch("calibration.significance._moves_anyway", _always(np.False_)),
    "bias of panoramas": Switch("calibration.significance._PANORAMA_BIAS_SHARE", 1.0),
    "focal search": Switch("calibration.trials.search_focal_lengths", _always(None)),
    "restart after a new lens": Switch("calibration.trials._RESTART_CHANGE", np.inf),
    "short calibration steps": Switch("rotations.blocks.Calibration.step_share", _always(1.0)),
    # Pure rotations.
    "panoramas": Switch(
        "matches.pure_rotation.find_panoramas",
        _all_pairs(False),
        "test_a_panorama_is_written_without_points",
    ),
    "short panorama trials": Switch("matches.pure_rotation._FAR_OFF_RATIO", np.inf),
    "held lenses": Switch(
        "calibration.model_selection._holds_wrong_lens",
        _always(False),
        "test_only_the_chosen_intrinsics_change",
    ),
    "sampled prediction": Switch(
        "calibration.prediction._PREDICTION_QUOTA", 10**9, "test_default_accuracy"
    ),
    "pure rotations": Switch("pipeline.robust_method.mark_pure_rotations", _unchanged),
    "agreement on a place": Switch("matches.pure_rotation._MIN_AGREEMENT", 0.0),
    # Measured positions, which also need an option.
    "distant pairs": Switch(
        "matches.distant_pairs._MAX_POSITION_BIAS_M",
        np.inf,
        "test_priors_part_two_places_that_look_the_same",
    ),
    "jumps of the receiver": Switch(
        "matches.distant_pairs._span_jumps",
        _all_pairs(False),
        "test_a_jump_of_the_priors_does_not_cut_a_sequence",
    ),
    "weight by distance": Switch(
        "matches.edge_weights._FAR_APART_LOSS",
        1.0,
        "test_pairs_far_apart_lose_trust_but_not_those_of_one_wrong_prior",
    ),
    # Duplicate structure.
    "duplicate structure": Switch(
        _DUPLICATES + "resolve._is_contested",
        _always(False),
        "test_a_good_model_outweighs_false_pairs",
    ),
    "missed baselines": Switch(
        _DUPLICATES + "resolve._MAX_BASELINE_MISS",
        1e9,
        "test_duplicate_structure_needs_no_capture_order",
    ),
    "rarity": Switch("matches.edge_weights._rarity", lambda graph: np.ones(graph.total_matches)),
    "rarer half": Switch(
        "matches.edge_weights.EdgeWeights.rare_graph", property(lambda own: own.graph)
    ),
    "consecutive bonus": Switch("matches.edge_weights._CONSECUTIVE_GAIN", 1.0),
    "test of the order": Switch("scene.sequence._is_in_order", _always(True)),
    "given pose bonus": Switch("matches.edge_weights._GIVEN_POSE_GAIN", 1.0),
    "chained pairs": Switch("matches.edge_weights._MIN_CHAINED_SHARE", 0.0),
    "tree hypothesis": Switch(_DUPLICATES + "resolve.grow_from_tree", _unchanged),
    "drift": Switch(_DUPLICATES + "agreement._MAX_DRIFT", -1.0),
    "turn of a drifted pair": Switch(_DUPLICATES + "agreement._turns_alike", _all_pairs(True)),
    "challengers": Switch(_DUPLICATES + "search._MAX_CHALLENGERS", 0),
    "challenger's margin": Switch(_DUPLICATES + "search._TREE_LOG_ODDS", 0.0),
    "thick challengers": Switch(_DUPLICATES + "search.MIN_THICK_MATCHES", 0),
    "missing matches": Switch(_DUPLICATES + "search._MISSING_MATCH_WEIGHT", 0.0),
    "challenger's prior": Switch(_DUPLICATES + "search._CHALLENGER_FOUND_SHARE", 0.85),
    "near viewpoints": Switch(_DUPLICATES + "missing_matches._TELLING_CHANGE", 1e9),
    "stray matches": Switch(_DUPLICATES + "resolve._without_stray_matches", _unchanged),
    # Weak bridges.
    "weak bridges": Switch(
        "matches.weak_bridges._is_thick", _all_pairs(True), "test_false_and_odd_matches"
    ),
    "relative thickness": Switch("matches.weak_bridges._MIN_THICK_SHARE", 0.0),
    "bridges in sequence": Switch(
        "matches.weak_bridges.are_in_sequence", _all_pairs(False), "test_a_doubtful_result_says_so"
    ),
    "third views": Switch(
        "matches.weak_bridges._has_third_views",
        _all_pairs(False),
        "test_weak_and_contradicting_images_are_named",
    ),
    "points of a lone bridge": Switch("matches.weak_bridges.MIN_CONFIRMING_POINTS", 0),
    "second way": Switch("matches.weak_bridges._independent_ways", lambda pairs, _: pairs[:0]),
    "independent ways": Switch(
        "matches.weak_bridges._independent_ways", lambda pairs, part: part[pairs]
    ),
    # Submaps.
    "submaps": Switch(
        "pipeline.robust_method.add_submaps", _unchanged, "test_plain_arrays_get_three_views_too"
    ),
    "calibration with submaps": Switch(
        "pipeline.robust_method.self_calibrate_with_submaps",
        _unchanged,
        "test_flat_ground_does_not_become_a_dome",
    ),
    "second cover": Switch("rotations.submap_choice._SUBMAPS_PER_IMAGE", 1),
    "shifted submaps": Switch("rotations.submap_choice._COVERED_PAIR_WORTH", 1.0),
    "keypoint shares": Switch(
        "rotations.submap_choice._keypoint_shares",
        lambda _, tracks: np.ones(len(tracks.keypoint), np.float32),
    ),
    "pair shares": Switch("rotations.submaps._pair_shares", _always(1.0)),
    "leftover matches": Switch("rotations.submaps._LEFTOVER_SHARE", 0.0),
}


def without(name: str) -> AbstractContextManager[Any]:
    """Switch off one heuristic inside the block."""
    switch = HEURISTICS[name]
    return mock.patch(f"roba_colmap.{switch.target}", switch.off)


def with_and_without(name: str, function: Callable[..., T], *arguments: Any) -> tuple[T, T]:
    """What the function returns with the heuristic, and what without it."""
    with mock.patch("roba_colmap.verification.second_try._HYPOTHESES", ()):  # They would mend it.
        usual = function(*arguments)
        with without(name):
            return usual, function(*arguments)


class Result(NamedTuple):
    verdict: str
    num_images: int = 0  # Of the largest model.
    error_deg: float = math.inf
    centre_error_percent: float = math.inf

    def __str__(self) -> str:
        errors = f"{self.error_deg:.3f}°, {self.centre_error_percent:.2f} %"
        return f"{self.verdict} ({self.num_images} images, {errors})"

    @property
    def is_right(self) -> bool:
        return self.verdict == "right"

    def differs_from(self, other: "Result") -> bool:
        if not (self.is_right and other.is_right):  # Wrong results change at random.
            return self.is_right != other.is_right
        return (
            self.num_images != other.num_images
            or _differ(self.error_deg, other.error_deg, _FLOOR_DEG)
            or _differ(self.centre_error_percent, other.centre_error_percent, _FLOOR_PERCENT)
        )


def _differ(first: float, second: float, floor: float) -> bool:
    return max(first, second) + floor > _MIN_RATIO * (min(first, second) + floor)


def _without_verification() -> AbstractContextManager[Any]:
    return mock.patch(
        "roba_colmap.pipeline.reconstruct.best_of_tries", lambda problem, solve, _: solve(problem)
    )


def measure(capture: Path) -> Result:
    """Run the mapper without bundle adjustment and second tries, which would hide changes."""
    options = roba_colmap.Options(num_threads=1, progress=False)
    with tempfile.TemporaryDirectory() as folder, _without_verification():
        output = Path(folder)
        paths = {"database_path": capture / "database.db", "output_path": output}
        try:
            run_mapper(**paths, stop_after="triangulation", options=options)
        except roba_colmap.RobaError:
            return Result("refused")
        verdict = judge(output, capture / "reference").outcome.name.lower()
        errors = roba_colmap.compare(output / "0", capture / "reference")
    centres = errors.positions
    percent = 100 * centres.mean / centres.spread if centres else 0.0
    return Result(verdict, errors.num_images, errors.mean_l1_deg, percent)


def _measure_all(captures: list[Path]) -> tuple[list[Result], float]:
    """Also returns the processor time in seconds."""
    start = time.process_time()
    return [measure(capture) for capture in captures], time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER")
    parser.add_argument(
        "--heuristics",
        nargs="+",
        choices=HEURISTICS,
        default=HEURISTICS,
        metavar="NAME",
        help="only these; by default all",
    )
    arguments = parser.parse_args()
    databases = (path for folder in arguments.folders for path in folder.glob("*/database.db"))
    captures = sorted(path.parent for path in databases if path.with_name("reference").exists())
    if not captures:
        parser.error("no sub-folder has a database.db and a reference")
    logging.getLogger("roba_colmap").setLevel(logging.ERROR)

    measure(captures[0])  # Loading the kernels must not count as time.
    before, seconds = _measure_all(captures)
    for name in arguments.heuristics:
        with without(name):
            after, seconds_without = _measure_all(captures)
        print(f"Without {name}: {seconds_without / seconds:.2f} times the time", flush=True)
        for capture, old, new in zip(captures, before, after, strict=True):
            if new.differs_from(old):
                print(f"  {capture.name}: {old} to {new}", flush=True)


if __name__ == "__main__":
    main()
