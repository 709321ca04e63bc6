"""Find which images of two sets of poses are the same, and never guess between two."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..io.names import ids_by_name, match_names, portable
from ..io.pose_files.image_poses import ImagePoses
from ..support.messages import listing, natural_key

MAX_TIME_DIFFERENCE_S = 0.02  # The default of the TUM benchmark's own tools.
_TIE_S = 1e-6  # Seconds since 1970 resolve a quarter of this.
# A smaller number is no clock's time since 1970. Larger ones show their unit by their size.
_MIN_CLOCK_TIME = 1e8
_UNITS_PER_S = ((1e17, 1e9), (1e14, 1e6), (1e11, 1e3))
_MAX_DEPTH = 8  # Of the folders that can tell two images apart.
_EXTENSION = re.compile(r"\.[a-z][a-z\d]{0,4}$")
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
_NUMBER_IN_TEXT = re.compile(r"\D*(\d+(?:\.\d+)?)\D*")

RULES = {
    "name": "by name",
    "loose_name": "by name without folders, extension or letter case",
    "time": "by the nearest time",
    "order": "by order",
}
Parts = tuple[str, ...]


@dataclass(frozen=True)
class Join:
    images: dict[int, int]  # Indices in the second set, by indices in the first.
    rules: dict[str, int]  # How many each rule joined.
    ambiguous: list[str]  # Names that are left over because several images fit.


def describe_rules(rules: dict[str, int]) -> str:
    return ", ".join(f"{count} {RULES[rule]}" for rule, count in rules.items())


def join_images(
    first: ImagePoses, second: ImagePoses, max_time_difference_s: float = MAX_TIME_DIFFERENCE_S
) -> Join:
    """Of the images that have a pose in both. Raises `ValueError` with the cause if none do."""
    found, ambiguous = _by_any_rule(first, second, max_time_difference_s)
    posed1, posed2 = first.is_posed, second.is_posed
    found = {pair: rule for pair, rule in found.items() if posed1[pair[0]] and posed2[pair[1]]}
    if not found:
        raise ValueError(_why_not(first, second, ambiguous))
    return Join(dict(sorted(found)), dict(Counter(found.values())), ambiguous)


def in_sequence(poses: ImagePoses) -> np.ndarray:
    """(images,) indices in the order of capture: by time, by name or as in the file."""
    if (times := _times_s(poses, _NUMBER)) is not None:
        folders = [natural_key(name.rpartition("/")[0]) for name in poses.names]
        return np.array(sorted(range(len(poses)), key=lambda i: (folders[i], times[i])))
    return np.array(sorted(range(len(poses)), key=lambda i: natural_key(poses.names[i])))


def _by_any_rule(
    first: ImagePoses, second: ImagePoses, max_difference_s: float
) -> tuple[dict[tuple[int, int], str], list[str]]:
    """The rule of each pair of indices, and the ambiguous names."""
    keys = {first.key, second.key}
    if keys == {"name"}:
        found, ambiguous = _by_name(first.names, second.names)
        if found or ambiguous:
            return found, ambiguous
    if "order" not in keys:
        # IMG_7 is not DSC_7, but beside a trajectory, frame_7 is the pose at time 7.
        pattern = _NUMBER_IN_TEXT if "time" in keys else _NUMBER
        times = _times_s(first, pattern), _times_s(second, pattern)
        if times[0] is not None and times[1] is not None:
            pairs, tied = _by_time(times[0], times[1], max_difference_s)
            are_counters = any(
                poses.key == "name" and each.max() < _MIN_CLOCK_TIME and not (each % 1.0).any()
                for poses, each in ((first, times[0]), (second, times[1]))
            )
            # A few frame numbers meet some pose's seconds by chance.
            if not are_counters or 2 * (len(pairs) + len(tied)) > min(len(first), len(second)):
                return dict.fromkeys(pairs, "time"), [first.names[i] for i in tied]
    if keys != {"name"} and len(first) == len(second):
        in_order = zip(in_sequence(first).tolist(), in_sequence(second).tolist(), strict=True)
        return dict.fromkeys(in_order, "order"), []
    return {}, []


def _by_name(first: list[str], second: list[str]) -> tuple[dict[tuple[int, int], str], list[str]]:
    exact = match_names(dict(enumerate(first)), dict(enumerate(second)))
    found = dict.fromkeys(exact.items(), "name")
    if len(exact) == min(len(first), len(second)):
        return found, []
    paths1, paths2 = ([_parts(name) for name in names] for names in (first, second))
    # A folder that both sides have is another one than its neighbours, as left/ and right/ are.
    common = {path[:-1] for path in paths1} & {path[:-1] for path in paths2} - {()}
    joined1, joined2 = set(exact), set(exact.values())
    doubtful: set[int] = set()
    for spell in _spellings(min(max(map(len, paths)) for paths in (paths1, paths2))):
        # Images that are joined already stay candidates: they show that a spelling is too loose.
        groups1, groups2 = (ids_by_name(dict(enumerate(map(spell, p)))) for p in (paths1, paths2))
        for key in groups1.keys() & groups2.keys():
            (i, *rivals1), (j, *rivals2) = groups1[key], groups2[key]
            folders = {paths1[i][:-1], paths2[j][:-1]}
            if rivals1 or rivals2:
                doubtful.update(() if joined2.issuperset(groups2[key]) else groups1[key])
            elif (
                i not in joined1
                and j not in joined2
                and (len(folders) == 1 or not folders & common)
            ):
                found[i, j] = "loose_name"
                joined1.add(i)
                joined2.add(j)
    return found, [first[i] for i in sorted(doubtful - joined1)]


def _parts(name: str) -> Parts:
    return tuple(unicodedata.normalize("NFKC", portable(name)).casefold().split("/"))


def _spellings(depth: int) -> list[Callable[[Parts], str]]:
    """From the strictest to the loosest."""

    def spell(num_parts: int, keeps_extension: bool, parts: Parts) -> str:
        name = "/".join(parts[-num_parts:])
        return name if keeps_extension else _EXTENSION.sub("", name)

    depths = range(min(depth, _MAX_DEPTH), 0, -1)
    return [partial(spell, each, keeps) for each in depths for keeps in (True, False)]


def _times_s(poses: ImagePoses, pattern: re.Pattern[str]) -> np.ndarray | None:
    """(images,), or None unless each name holds a number."""
    words = poses.names
    if poses.key == "name":
        words = []
        for name in poses.names:
            if not (match := pattern.fullmatch(_EXTENSION.sub("", _parts(name)[-1]))):
                return None
            words.append(match[1])
    times = np.array([float(word) for word in words])
    if not np.abs(times).max() < 1e30:
        return None
    typical = np.median(times)
    return times / next((per_s for least, per_s in _UNITS_PER_S if typical > least), 1.0)


def _by_time(
    first: np.ndarray, second: np.ndarray, max_difference_s: float
) -> tuple[list[tuple[int, int]], list[int]]:
    """The pairs that are each other's nearest, and the first's images that two fit equally."""
    forth, gaps_s, is_tied = _nearest(first, second)
    back, _, is_tied_back = _nearest(second, first)
    is_near = gaps_s <= max_difference_s + _TIE_S
    is_nearest = gaps_s <= np.abs(first[back[forth]] - second[forth]) + _TIE_S
    is_tied |= is_tied_back[forth]
    images = np.flatnonzero(is_near & is_nearest & ~is_tied)
    pairs = list(zip(images.tolist(), forth[images].tolist(), strict=True))
    return pairs, np.flatnonzero(is_near & is_nearest & is_tied).tolist()


def _nearest(times: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each time: the index of the nearest other, the gap, and whether a second is as near."""
    order = np.argsort(others)
    padded = np.r_[-np.inf, -np.inf, others[order], np.inf, np.inf]
    around = np.searchsorted(others[order], times)[:, None] + np.arange(4)
    gaps = np.abs(padded[around] - times[:, None])
    nearest = order[around[np.arange(len(times)), gaps.argmin(axis=1)] - 2]
    least, next_least = np.sort(gaps, axis=1)[:, :2].T
    return nearest, least, next_least - least < _TIE_S


def _why_not(first: ImagePoses, second: ImagePoses, ambiguous: list[str]) -> str:
    if ambiguous:
        return (
            f"several images fit each of {listing(ambiguous)}; "
            "choose one camera's with an image list"
        )
    if "order" in (first.key, second.key) and len(first) != len(second):
        return (
            f"a file without names is joined by order, but the counts are {len(second)} and "
            f"{len(first)}; name its rows with an image list"
        )
    spans = [
        f"{poses.names[order[0]]} to {poses.names[order[-1]]}"
        for poses, order in ((each, in_sequence(each)) for each in (second, first))
    ]
    advice = ""
    if "time" in (first.key, second.key):
        advice = "; no times are near enough, and --max_time_difference_s sets how near"
    return f"it has {spans[0]}, and the other {spans[1]}{advice}"
