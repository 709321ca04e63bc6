"""What the numbers of a pose mean, and the words in which a user says so."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ...errors import OptionError

_WORDS = {
    "world_from_cam": ("is_inverse", True),
    "cam_from_world": ("is_inverse", False),
    "centre": ("holds_centre", True),
    "center": ("holds_centre", True),
    "translation": ("holds_centre", False),
    "opengl": ("is_opengl", True),
    "opencv": ("is_opengl", False),
}


@dataclass(frozen=True)
class Convention:
    """The defaults are COLMAP's."""

    is_inverse: bool = False  # The rotation is world_from_cam.
    holds_centre: bool = False  # The vector is the centre, not cam_from_world's translation.
    is_opengl: bool = False  # The camera's Y points up and its Z back.
    quaternion_order: str = "wxyz"
    turn_deg: tuple[float, ...] = (0.0, 0.0, 0.0)  # The rotation vector of cam_from_sensor.

    def changed_by(self, words: str) -> Convention:
        """Words such as "opengl,xyzw" say what a file really holds. The rest stays as it is."""
        if not isinstance(words, str):
            raise OptionError(f"a convention is text such as 'opengl,xyzw', not {words!r}")
        changes: dict = {}
        for word in words.lower().replace(",", " ").split():
            field, value = _meaning(word)
            if changes.setdefault(field, value) != value:
                raise OptionError(f"the convention {words!r} contradicts itself at {word!r}")
        # The other direction inverts the whole pose, unless the vector is named too.
        inverts = changes.get("is_inverse", self.is_inverse) != self.is_inverse
        changes.setdefault("holds_centre", self.holds_centre != inverts)
        return replace(self, **changes)

    def changes_from(self, usual: Convention) -> dict[str, str]:
        """The words for `usual.changed_by` that give this one, each with its meaning."""
        changes = {}
        inverts = self.is_inverse != usual.is_inverse
        if inverts:
            word = "world_from_cam" if self.is_inverse else "cam_from_world"
            changes[word] = "inverted poses"
        if self.holds_centre != (usual.holds_centre != inverts):
            word, other = ("centre", "translation")[:: 1 if self.holds_centre else -1]
            changes[word] = f"{word}s in place of {other}s"
        if self.is_opengl != usual.is_opengl:
            name = "OpenGL" if self.is_opengl else "OpenCV"
            changes[name.lower()] = f"{name}'s camera axes"
        if self.quaternion_order != usual.quaternion_order:
            changes[self.quaternion_order] = f"quaternions in the order {self.quaternion_order}"
        if angle_deg := math.hypot(*self.turn_deg):
            word = "turn=" + ":".join(f"{each:g}" for each in self.turn_deg)
            changes[word] = f"a constant turn of {angle_deg:.1f} deg from the other's camera frame"
        return changes


def _meaning(word: str) -> tuple[str, object]:
    if word in _WORDS:
        return _WORDS[word]
    if sorted(word) == list("wxyz"):
        return "quaternion_order", word
    if word.startswith("turn="):
        try:
            turn_deg = tuple(map(float, word.removeprefix("turn=").split(":")))
        except ValueError:
            turn_deg = ()
        if len(turn_deg) == 3 and all(abs(each) <= 360.0 for each in turn_deg):
            return "turn_deg", turn_deg
    raise OptionError(
        f"{word!r} is no convention; use cam_from_world or world_from_cam, centre or translation, "
        "opencv or opengl, an order such as xyzw, or turn=X:Y:Z in degrees"
    )


COLMAP = Convention()
TRAJECTORY = Convention(is_inverse=True, holds_centre=True)
