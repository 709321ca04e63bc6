from roba_colmap.report.verdicts import conclusion_of_all
from roba_colmap.scene.verdicts import CONFIRMED, Reason


def test_a_large_sound_model_does_not_cover_for_a_small_one():
    guess = Reason("undecided", "it is a guess", "add photographs")
    assert conclusion_of_all([98 * [CONFIRMED], 2 * [guess]]) == (
        "Model 1 is not sound, with 2 undecided of 2 images: add photographs."
    )
    assert conclusion_of_all([98 * [CONFIRMED], 2 * [CONFIRMED]]) == (
        "The result is sound: all 100 images are confirmed."
    )
