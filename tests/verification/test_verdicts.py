"""From doubts to one reason for each image, and one sentence on the model."""

import numpy as np
import pytest

from roba_colmap.report.check import CheckedImage
from roba_colmap.report.verdicts import conclusion, verdict_lines
from roba_colmap.scene.verdicts import CONFIRMED, Reason, combined, is_sound, reason_of_images

WRONG = Reason("wrong", "it is elsewhere", "map again")
THIN = Reason("undecided", "it has few matches", "match more")
LOOSE = Reason("undecided", "it is loose", "add photographs")


def mask(*images):
    return np.isin(range(5), images)


def test_an_image_gets_its_first_reason_unless_a_later_one_makes_it_wrong():
    doubts = {THIN: mask(0, 1), LOOSE: mask(1, 2, 3), WRONG: mask(0, 3)}
    assert reason_of_images(doubts, 5) == [WRONG, THIN, LOOSE, WRONG, CONFIRMED]


def test_a_reason_that_two_checks_give_holds_for_the_images_of_both():
    doubts = combined({THIN: mask(0)}, {LOOSE: mask(1, 2), THIN: mask(1)})
    assert reason_of_images(doubts, 5) == [THIN, THIN, LOOSE, CONFIRMED, CONFIRMED]


@pytest.mark.parametrize(
    ("doubts", "count", "expected"),
    [([THIN], 20, True), ([THIN], 19, False), (5 * [THIN], 100, True), ([WRONG], 1000, False)],
)
def test_a_sound_model_has_no_wrong_image_and_one_undecided_in_twenty(doubts, count, expected):
    assert is_sound(doubts + (count - len(doubts)) * [CONFIRMED]) is expected


@pytest.mark.parametrize(
    ("doubts", "ending"),
    [
        ([THIN], "sound, but for 1 undecided of 20 images: match more."),
        ([LOOSE, THIN, THIN], "not sound, with 3 undecided of 20 images: match more."),
        ([LOOSE, LOOSE, THIN], "not sound, with 3 undecided of 20 images: add photographs."),
        ([THIN, THIN, WRONG], "not sound, with 1 wrong and 2 undecided of 20 images: map again."),
    ],
)
def test_the_conclusion_has_the_remedy_of_the_gravest_and_most_common_reason(doubts, ending):
    assert conclusion("It", doubts + (20 - len(doubts)) * [CONFIRMED]) == f"It is {ending}"


def test_hundreds_of_images_take_a_line_for_each_reason_with_the_wrong_ones_first():
    reasons = 300 * [THIN] + [CONFIRMED] + 2 * [WRONG] + 100 * [THIN]
    images = [
        CheckedImage(f"{number}.jpg", reason.verdict, reason.text, 0, None)
        for number, reason in enumerate(reasons)
    ]
    assert verdict_lines(images[::-1]) == [
        "Wrong: 301.jpg, 302.jpg (it is elsewhere)",
        "Undecided: 0.jpg to 299.jpg, 303.jpg to 402.jpg (it has few matches)",
    ]
