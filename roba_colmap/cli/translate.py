"""From a command line for COLMAP or GLOMAP to one with only our flags."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import pairwise
from typing import NamedTuple, TypeVar

from ..errors import OptionError
from ..options import MIN_NUM_MATCHES, Options
from .colmap_flags import (
    COUNTERPARTS,
    HABITS,
    IDLE,
    KNOWN,
    OVERWRITE_COVARIANCE,
    PREFIXES,
    PRIOR_DEVIATIONS,
    REFUSED,
    SWITCHES,
)
from .project_files import read_ids, read_project

COMMANDS = ("mapper", "global_mapper", "pose_prior_mapper", "model_merger")
BOOLEANS = {"0": False, "false": False, "off": False, "no": False}
BOOLEANS |= {"1": True, "true": True, "on": True, "yes": True}

_PROJECT = "--project_path"
_BARE = "--BundleAdjustment.use_gpu"  # GLOMAP's guide prints it without a value.
# Any other flag that sets the same thing wins over these, wherever it stands.
_WEAK = ("ba_global_function_tolerance", "--default_random_seed", "--log_level")

Number = TypeVar("Number", int, float)


class _Word(NamedTuple):
    """One of their flags with its value, or any other word with None."""

    flag: str
    value: str | None = None
    in_project: bool = False

    @property
    def name(self) -> str:
        """As in the tables."""
        return self.flag.partition(".")[2] if self.flag.startswith(PREFIXES) else self.flag


@dataclass
class Translation:
    words: list[str]  # With only our flags.
    overruled: dict[str, object] = field(default_factory=dict)  # Arguments, over those flags.
    warnings: list[str] = field(default_factory=list)


def translate(command: str, arguments: Sequence[str]) -> Translation:
    given = list(_with_values(arguments))
    project = {word.flag: word.value for word in given}.get(_PROJECT)
    stored = read_project(project, command) if project else []
    given = [word._replace(in_project=True) for word in _with_values(stored)] + given
    words = _deciding([word for word in given if word.flag != _PROJECT])
    _check(words, project)

    kind = command.rpartition("_")[2]
    result = Translation(["mapper" if kind == "mapper" else command])
    if project and kind == "mapper":
        result.overruled["project_path"] = project
    if command == "pose_prior_mapper":  # COLMAP's own project files say false here.
        result.overruled["use_prior_position"] = True
    deviations, idle = _prior_deviations(words)
    result.words += deviations
    for word in words:
        if word.value is None:
            result.words.append(word.flag)
        elif word.name in COUNTERPARTS:
            if (value := _our_value(word.flag, COUNTERPARTS[word.name], word.value)) is not None:
                result.words.append(f"--{COUNTERPARTS[word.name]}={value}")
        elif word.name in SWITCHES:
            trigger, arguments_set = SWITCHES[word.name]
            if _boolean(word.flag, word.value) == trigger:
                result.overruled |= arguments_set
        elif (word.name in IDLE and word.value) or (
            word.name in HABITS and _boolean(word.flag, word.value) != HABITS[word.name]
        ):
            idle.append(word)
    both = {"refine_focal_length", "refine_extra_params"}
    if both <= result.overruled.keys():
        result.overruled = {name: v for name, v in result.overruled.items() if name not in both}
        result.overruled["refine_intrinsics"] = False
    listed = [word.flag for word in idle if not word.in_project]
    if count := sum(word.in_project for word in idle):  # COLMAP stores all its defaults there.
        listed.append(f"{count} of the settings in {project}")
    if listed:
        result.warnings.append(f"these have no effect on this {kind}: {', '.join(listed)}")
    if overruled := _disagreements(stored, arguments):
        result.warnings.append(
            f"the command line overrules {project}, where COLMAP would follow the file: "
            + ", ".join(overruled)
        )
    return result


def _disagreements(stored: Sequence[str], arguments: Sequence[str]) -> list[str]:
    in_project = _settings(stored)
    return [
        f"{flag} {value or repr('')} (there {in_project[name][1]})"
        for name, (flag, value) in _settings(arguments).items()
        if name in in_project and _meaning(name, value) != _meaning(name, in_project[name][1])
    ]


def _settings(arguments: Sequence[str]) -> dict[str, tuple[str, str]]:
    """The last flag and value for each thing that has an effect, whether ours or theirs."""
    settings = {}
    for word, following in pairwise([*arguments, ""]):
        flag, equals, value = word.partition("=")
        name = _Word(flag).name
        if flag.startswith("--") and name not in IDLE and name not in HABITS:
            name = name if name in _WEAK else COUNTERPARTS.get(name, name.removeprefix("--"))
            settings[name] = flag, value if equals else following
    return settings


def _meaning(name: str, value: str) -> object:
    """The same for all spellings of one value."""
    if name.endswith("_path"):
        return value and os.path.realpath(os.path.expanduser(value))
    with suppress(ValueError):
        return float(value)
    return BOOLEANS.get(value.lower(), value.lower())


def _prior_deviations(words: list[_Word]) -> tuple[list[str], list[_Word]]:
    """Our flag for them, or else the words that have no effect, as in COLMAP."""
    values = PRIOR_DEVIATIONS | {word.name: word.value for word in words if word.value is not None}
    if _boolean(OVERWRITE_COVARIANCE, values.get(OVERWRITE_COVARIANCE, "0")):
        deviations = (str(_number(flag, values[flag], float)) for flag in PRIOR_DEVIATIONS)
        return [f"--prior_position_std_m={','.join(deviations)}"], []
    return [], [word for word in words if word.name in PRIOR_DEVIATIONS]


def _with_values(arguments: Sequence[str]) -> Iterator[_Word]:
    rest = list(reversed(arguments))
    while rest:
        word = rest.pop()
        flag, equals, value = word.partition("=")
        if not (flag.startswith("--") and ("." in flag or flag in KNOWN or flag == _PROJECT)):
            yield _Word(word)
        elif equals:
            yield _Word(flag, value)
        elif rest and not rest[-1].startswith("--"):
            yield _Word(flag, rest.pop())
        elif flag == _BARE:
            yield _Word(flag, "1")
        else:
            raise OptionError(f"{flag} needs a value")


def _deciding(words: list[_Word]) -> list[_Word]:
    """The last of each of their flags, in an order in which later words win."""
    last = {word.name: word for word in words if word.value is not None}
    # To COLMAP, a mapper's seed of -1 means the default seed.
    if "--default_random_seed" in last and last.get("random_seed", _Word("")).value == "-1":
        del last["random_seed"]
    kept = [word for word in words if word.value is None or last.get(word.name) is word]
    return sorted(kept, key=lambda word: word.name not in _WEAK)


def _check(words: list[_Word], project: str | None) -> None:
    """Name every flag that is misspelt or asks for too much, so that one attempt finds them all."""
    problems = []
    refused = defaultdict(list)
    for word in words:
        place = f" in {project}" if word.in_project else ""
        if word.value is None:
            continue
        if word.name not in KNOWN:
            problems.append(f"{word.flag}{place} is no flag of a mapper{_suggestion(word)}")
        elif word.name in REFUSED:
            allowed, reason = REFUSED[word.name]
            if not _is_allowed(word.flag, word.value, allowed):
                refused[reason].append(f"{word.flag} {word.value}{place}")
    problems += [f"{', '.join(flags)}: {reason}" for reason, flags in refused.items()]
    if problems:
        raise OptionError("; ".join(problems))


def _suggestion(word: _Word) -> str:
    prefix = word.flag.removesuffix(word.name) or PREFIXES[0]
    flags = sorted(name if name.startswith("--") else f"{prefix}{name}" for name in KNOWN)
    return "".join(f" (did you mean {f}?)" for f in get_close_matches(word.flag, flags, 1, 0.85))


def _is_allowed(flag: str, value: str, allowed: bool | int) -> bool:
    if isinstance(allowed, bool):
        return _boolean(flag, value) == allowed
    return _number(flag, value, int) <= allowed


def _our_value(flag: str, ours: str, value: str) -> object:
    """None leaves our default. Whatever is out of range passes, for `Options` to refuse."""
    if ours == "ba_function_tolerance":
        # Scripts pass 1e-6 to speed up COLMAP, whose default is 0. Here it would only cost time.
        tolerance = _number(flag, value, float)
        return None if 0 <= tolerance <= Options().ba_function_tolerance else tolerance
    if ours == "ba_max_num_iterations":
        return None if _number(flag, value, int) == -1 else value
    if ours == "num_threads":
        return value if _number(flag, value, int) > 0 else -1
    if ours == "min_num_matches":  # Pairs with fewer have no pose anyway.
        return MIN_NUM_MATCHES if 0 <= _number(flag, value, int) < MIN_NUM_MATCHES else value
    if ours == "input_path":
        return value or None
    if ours == "verbose":
        return _number(flag, value, int) > 0
    if ours in ("constant_camera_ids", "constant_rig_ids"):
        return ",".join(read_ids(value)) if value else None
    return value


def _number(flag: str, word: str, kind: type[Number]) -> Number:
    try:
        return kind(word)
    except ValueError:
        wanted = "a whole number" if kind is int else "a number"
        raise OptionError(f"{flag} must be {wanted}, not {word!r}") from None


def _boolean(flag: str, word: str) -> bool:
    if word.lower() not in BOOLEANS:
        raise OptionError(f"{flag} must be 0 or 1, not {word!r}")
    return BOOLEANS[word.lower()]
