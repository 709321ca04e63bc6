"""The verdicts in words."""

from collections import Counter
from collections.abc import Sequence
from typing import Protocol

from ..scene.verdicts import CONFIRMED, Reason, is_sound
from ..support.messages import printable, stretches


class Judged(Protocol):
    """An image of `report.json` or of `check.json`."""

    @property
    def name(self) -> str: ...

    @property
    def verdict(self) -> str | None: ...

    @property
    def reason(self) -> str | None: ...


def conclusion(subject: str, reasons: Sequence[Reason]) -> str:
    """One sentence on these images, with the remedy for the gravest and most common reason."""
    doubts = Counter(reason for reason in reasons if reason is not CONFIRMED)
    if not doubts:
        return f"{subject} is sound: all {len(reasons)} images are confirmed."
    counts = Counter(reason.verdict for reason in doubts.elements())
    found = " and ".join(
        f"{counts[each]} {each}" for each in ("wrong", "undecided") if counts[each]
    )
    main = max(doubts, key=lambda reason: (reason.verdict == "wrong", doubts[reason], reason.text))
    state = "sound, but for" if is_sound(reasons) else "not sound, with"
    return f"{subject} is {state} {found} of {len(reasons)} images: {main.remedy}."


def conclusion_of_all(models: Sequence[Sequence[Reason]]) -> str:
    """On the first model that is not sound, or else on all together."""
    if len(models) == 1:
        return conclusion("The model", models[0])
    for number, reasons in enumerate(models):
        if not is_sound(reasons):
            return conclusion(f"Model {number}", reasons)
    return conclusion("The result", [reason for reasons in models for reason in reasons])


def doubts_by_reason(images: Sequence[Judged]) -> list[tuple[str, str, str]]:
    """The verdict, the stretches and the reason of the doubtful images, the wrong ones first."""
    names: dict[tuple[str, str], list[str]] = {}
    for image in images:
        if image.verdict in ("wrong", "undecided"):
            names.setdefault((image.verdict, image.reason or ""), []).append(image.name)
    everything = [image.name for image in images]
    order = sorted(names, key=lambda key: (key[0] != "wrong", -len(names[key]), key[1]))
    return [
        (verdict, stretches(names[verdict, reason], everything), reason)
        for verdict, reason in order
    ]


def verdict_lines(images: Sequence[Judged]) -> list[str]:
    return [
        f"{verdict.capitalize()}: {printable(names)} ({reason})"
        for verdict, names, reason in doubts_by_reason(images)
    ]
