"""Every flag of COLMAP's mappers, from 3.7 to 4.2, and of GLOMAP's, by what it does here.

A name without dashes follows either of the `PREFIXES`. Any other is a whole flag.
"""

PREFIXES = ("--Mapper.", "--GlobalMapper.")


def _names(prefix: str, names: str) -> list[str]:
    return [f"{prefix}{name}" for name in names.split()]


# Each sets this flag of ours.
COUNTERPARTS = {
    "ba_ceres_loss_function_scale": "ba_loss_scale_px",
    "ba_ceres_max_num_iterations": "ba_max_num_iterations",
    "ba_global_function_tolerance": "ba_function_tolerance",
    "ba_global_max_num_iterations": "ba_max_num_iterations",
    "ba_refine_principal_point": "refine_principal_point",
    "ba_refine_sensor_from_rig": "refine_sensor_from_rig",
    "constant_camera_list_path": "constant_camera_ids",
    "constant_rig_list_path": "constant_rig_ids",
    "fix_existing_frames": "fix_existing_frames",
    "fix_existing_images": "fix_existing_frames",
    "image_list_path": "image_list_path",
    "max_num_models": "max_num_models",
    "min_model_size": "min_model_size",
    "min_num_matches": "min_num_matches",
    "num_threads": "num_threads",
    "ra_use_gravity": "use_gravity",
    "random_seed": "random_seed",
    "refine_sensor_from_rig": "refine_sensor_from_rig",
    "use_prior_position": "use_prior_position",
    "--BundleAdjustment.max_num_iterations": "ba_max_num_iterations",
    "--BundleAdjustment.optimize_principal_point": "refine_principal_point",
    "--BundleAdjustment.optimize_rig_poses": "refine_sensor_from_rig",
    "--BundleAdjustment.thres_loss_function": "ba_loss_scale_px",
    "--Thresholds.min_inlier_num": "min_num_matches",
    "--default_random_seed": "random_seed",
    "--input_path": "input_path",
    "--log_level": "verbose",
    "--output_format": "output_type",
}

# With this value, each overrules these arguments. With the other it asks for our default.
SWITCHES: dict[str, tuple[bool, dict[str, object]]] = {
    "ba_refine_extra_params": (False, {"refine_extra_params": False}),
    "ba_refine_focal_length": (False, {"refine_focal_length": False}),
    "extract_colors": (False, {"image_path": None}),
    "multiple_models": (False, {"max_num_models": 1}),
    "skip_bundle_adjustment": (True, {"stop_after": "triangulation"}),
    "--BundleAdjustment.optimize_intrinsics": (False, {"refine_intrinsics": False}),
    "--skip_bundle_adjustment": (True, {"stop_after": "triangulation"}),
}

# This mapper always behaves as with this value. The other has no effect.
HABITS = {
    "ba_ceres_use_gpu": False,
    "ba_global_use_pba": False,
    "ba_use_gpu": False,
    "gp_use_gpu": False,
    "ignore_watermarks": False,
    "--BundleAdjustment.use_gpu": False,
    "--GlobalPositioning.use_gpu": False,
    "--log_to_stderr": True,
    "--use_robust_loss_on_prior_position": True,
}

# The first says whether the others, with these defaults, replace the priors' covariances.
OVERWRITE_COVARIANCE = "--overwrite_priors_covariance"
PRIOR_DEVIATIONS = dict.fromkeys(_names("--prior_position_std_", "x y z"), "1")

_NO_SKIPPING = "this mapper always solves for all poses and points"
# Any other boolean, or any larger number, asks for a result that we cannot give, for this reason.
REFUSED: dict[str, tuple[bool | int, str]] = {
    "max_runtime_seconds": (0, "this mapper has no partial model to stop at"),
    **dict.fromkeys(
        [
            *_names("skip_", "rotation_averaging track_establishment global_positioning"),
            *_names("--skip_", "rotation_averaging global_positioning"),
            "ba_skip_joint_optimization_stage",
        ],
        (False, _NO_SKIPPING),
    ),
    **dict.fromkeys(
        [
            *_names("ba_refine_", "rig_from_world points3D"),
            *_names("gp_optimize_", "positions points scales"),
            *_names("--GlobalPositioning.optimize_", "positions points scales"),
            *_names("--BundleAdjustment.optimize_", "rotations translation points"),
        ],
        (True, _NO_SKIPPING),
    ),
}

# These tune steps that this mapper lacks, or does in its own way.
IDLE = {
    # COLMAP's incremental mapper.
    *_names("init_", "image_id1 image_id2 num_trials min_num_inliers max_error max_reg_trials"),
    *_names("init_", "max_forward_motion min_tri_angle"),
    *_names("abs_pose_", "max_error min_num_inliers min_inlier_ratio"),
    *_names("structure_less_registration_", "fallback only"),
    *_names("", "max_reg_trials max_model_overlap local_ba_min_tri_angle"),
    *_names("", "min_focal_length_ratio max_focal_length_ratio max_extra_param"),
    *_names("filter_", "max_reproj_error min_tri_angle"),
    *_names("snapshot_", "path images_freq frames_freq"),
    *_names("ba_local_", "num_images min_tri_angle function_tolerance max_num_iterations"),
    *_names("ba_local_", "max_refinements max_refinement_change backend"),
    *_names("ba_global_", "images_ratio images_freq frames_ratio frames_freq points_ratio"),
    *_names("ba_global_", "points_freq max_refinements max_refinement_change backend"),
    *_names("ba_global_ignore_redundant_", "points3D points3D_min_coverage_gain"),
    *_names("ba_min_num_residuals_for_", "multi_threading cpu_multi_threading"),
    *_names("tri_", "max_transitivity create_max_angle_error continue_max_angle_error min_angle"),
    *_names("tri_", "merge_max_reproj_error complete_max_reproj_error complete_max_transitivity"),
    *_names("tri_", "re_max_angle_error re_min_ratio re_max_trials ignore_two_view_tracks"),
    *_names("", "ba_gpu_index ba_global_pba_gpu_index ba_ceres_gpu_index gp_gpu_index"),
    # Its global mapper.
    *_names("", "decompose_relative_pose skip_retriangulation keep_max_num_tracks"),
    *_names("", "max_angular_reproj_error_deg max_normalized_reproj_error min_tri_angle_deg"),
    *_names("ra_", "use_stratified max_rotation_error_deg reweighting"),
    *_names("track_", "intra_image_consistency_threshold required_tracks_per_view"),
    *_names("track_", "min_num_views_per_track max_num_views_per_track"),
    *_names("gp_", "loss_function_scale max_num_iterations"),
    *_names("ba_", "num_iterations min_track_length skip_fixed_rotation_stage backend"),
    # Its log.
    *_names("--log_", "target path severity color"),
    # GLOMAP.
    *_names("--", "constraint_type ba_iteration_num retriangulation_iteration_num"),
    *_names("--skip_", "preprocessing view_graph_calibration relative_pose_estimation"),
    *_names("--skip_", "retriangulation pruning"),
    *_names("--ViewGraphCalib.thres_", "lower_ratio higher_ratio two_view_error"),
    "--RelPoseEstimation.max_epipolar_error",
    *_names("--TrackEstablishment.", "min_num_tracks_per_view max_num_tracks"),
    *_names("--TrackEstablishment.", "min_num_view_per_track max_num_view_per_track"),
    *_names("--GlobalPositioning.", "gpu_index thres_loss_function max_num_iterations"),
    "--BundleAdjustment.gpu_index",
    *_names("--Triangulation.", "complete_max_reproj_error merge_max_reproj_error min_angle"),
    "--Triangulation.min_num_matches",
    *_names("--Thresholds.max_", "angle_error reprojection_error rotation_error"),
    *_names("--Thresholds.max_epipolar_error_", "E F H"),
    *_names("--Thresholds.min_", "triangulation_angle inlier_ratio"),
}

KNOWN = {
    *COUNTERPARTS,
    *SWITCHES,
    *HABITS,
    *REFUSED,
    *IDLE,
    OVERWRITE_COVARIANCE,
    *PRIOR_DEVIATIONS,
}
