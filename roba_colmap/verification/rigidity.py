"""Whether three-view points hold each image to the rest, in scale too."""

from ..scene.verdicts import Doubts, Reason
from .case import Case

NOT_RIGID = Reason(
    "undecided",
    "too few points are seen from it and from two other places, so its place is a guess",
    "add photographs between these and the rest",
)


def check_rigidity(case: Case) -> Doubts:
    return {NOT_RIGID: case.model.registered & ~case.rigidity.is_rigid}
