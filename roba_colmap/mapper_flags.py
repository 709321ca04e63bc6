"""The flags that scripts pass to COLMAP's mappers, in the terms of `roba-colmap mapper`."""

from collections.abc import Iterator, Sequence

from .errors import OptionError

_PREFIXES = ("--Mapper.", "--GlobalMapper.")
BOOLEANS = {"0": False, "false": False, "off": False, "no": False}
BOOLEANS |= {"1": True, "true": True, "on": True, "yes": True}

_COUNTERPARTS = {
    "ba_ceres_max_num_iterations": "ba_max_num_iterations",
    "ba_global_function_tolerance": "ba_function_tolerance",
    "ba_global_max_num_iterations": "ba_max_num_iterations",
    "image_list_path": "image_list_path",
    "max_num_models": "max_num_models",
    "min_model_size": "min_model_size",
    "min_num_matches": "min_num_matches",
    "num_threads": "num_threads",
    "random_seed": "random_seed",
}
# This mapper always behaves as COLMAP does with these values, so it accepts no others.
_FIXED = {
    "ba_ceres_use_gpu": False,
    "ba_refine_principal_point": False,
    "ba_use_gpu": False,
    "gp_use_gpu": False,
    "ignore_watermarks": True,
}
# These are on unless they are given.
_SWITCHES = (
    "ba_refine_extra_params",
    "ba_refine_focal_length",
    "extract_colors",
    "multiple_models",
)


def translate(words: Sequence[str]) -> tuple[list[str], dict[str, object]]:
    """The command line with our flags for COLMAP's, and the arguments that these overrule."""
    ours = []
    refused = []
    switches = dict.fromkeys(_SWITCHES, True)
    for flag, value in _with_values(words):
        name = flag.partition(".")[2]
        if value is None:
            ours.append(flag)
        elif name in _COUNTERPARTS:
            ours.append(f"--{_COUNTERPARTS[name]}={value}")
        elif name in switches:
            switches[name] = _boolean(flag, value)
        elif name not in _FIXED:
            refused.append(flag)
        elif _boolean(flag, value) != _FIXED[name]:
            refused.append(f"{flag} {value}")
    if refused:
        raise OptionError(f"this mapper has no counterpart of {', '.join(refused)}; leave that out")

    if switches["ba_refine_focal_length"] != switches["ba_refine_extra_params"]:
        raise OptionError(
            "this mapper refines focal length and distortion together, so give "
            "ba_refine_focal_length and ba_refine_extra_params the same value"
        )
    overruled: dict[str, object] = {}
    if not switches["ba_refine_focal_length"]:
        overruled["refine_intrinsics"] = False
    if not switches["extract_colors"]:
        overruled["image_path"] = None
    if not switches["multiple_models"]:
        overruled["max_num_models"] = 1
    return ours, overruled


def _with_values(words: Sequence[str]) -> Iterator[tuple[str, str | None]]:
    """Each of COLMAP's flags with its value, and every other word with None."""
    rest = iter(words)
    for word in rest:
        if not word.startswith(_PREFIXES):
            yield word, None
            continue
        flag, equals, value = word.partition("=")
        if not equals and (value := next(rest, "--")).startswith("--"):
            raise OptionError(f"{flag} needs a value")
        yield flag, value


def _boolean(flag: str, word: str) -> bool:
    if word.lower() not in BOOLEANS:
        raise OptionError(f"{flag} must be 0 or 1, not {word!r}")
    return BOOLEANS[word.lower()]
