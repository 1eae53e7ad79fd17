import numpy as np
import pytest

from wingtrace.behavior.bouts.agreement import BoutComparison, precision_recall, score_bouts
from wingtrace.behavior.bouts.timeline import (
    MASKED,
    Rows,
    are_exclusive,
    assign_classes,
    label_rows,
    labels_are_gapless,
)
from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts


def compared(true, found):
    """A letter a frame; a dot is no behaviour, and ? is unscored."""
    marks = [np.array([[c == name for c in text] for name in "ab"]) for text in (true, found)]
    rows = Rows(np.zeros(len(true), np.int64), np.arange(len(true)))
    return BoutComparison(
        "one", rows, *marks, np.array([c != "?" for c in true]), 0.3 + 0.5 * marks[1]
    )


def test_a_split_bout_is_good_by_frames_and_bad_by_bouts():
    figures = score_bouts([compared("aaaaaaaa..bbbb??", "aaaa.aaa..bbb.bb")], "ab")
    a, b = figures["behaviors"]
    assert (a["frame_precision"], a["frame_recall"], a["frame_f1"]) == (1, 7 / 8, 14 / 15)
    assert (a["true_bouts"], a["found_bouts"], a["bout_f1"], a["f_star"]) == (1, 2, 0, 0)
    assert (b["found_frames"], b["bout_f1"], b["f_star"]) == pytest.approx((3, 1, 12 / 13))
    assert (figures["frames"], figures["bout_f1"]) == (14, 0.5)
    loose = score_bouts([compared("aaaaaaaa", "aaaa.aaa")], "ab", overlap=0.2)["behaviors"][0]
    assert (loose["bout_precision"], loose["bout_recall"]) == (0.5, 1)


def test_the_confusion_matrix_and_its_transpose():
    confusion = score_bouts([compared("aaaabb....", "aabbbb...b")], "ab")["confusion"]
    assert confusion["recall"] == [[0.5, 0.5, 0], [0, 1, 0], [0, 0.25, 0.75]]
    assert confusion["precision"] == [[1, 0, 0], [0.4, 0.4, 0.2], [0, 0, 1]]
    assert (confusion["mean_diagonal"], confusion["transposed_mean_diagonal"]) == pytest.approx(
        (0.75, 0.8)
    )


def test_the_curve_runs_from_everything_to_what_scores_best():
    frames = precision_recall([compared("aaaa....", ".aaa....")], 0, 0.5)[:, 0]
    assert frames[[0, 15]].tolist() == [[0.5, 1], [1, 0.75]]


def test_bouts_come_back_from_rows_and_never_join_two_tracks():
    rows = Rows.covering(
        np.array([4, 4, 7]), np.array([0, 6, 10]), np.array([5, 10, 14]), longest_gap=1
    )
    bouts = Bouts.of(["a", "a", "b"], [7, 10, 9], [10, 12, 11], [4, 7, EVERY_TRACK])
    marks = rows.marked(bouts, "ab")
    back = rows.bouts(marks, 0.5 * marks, "ab").table
    assert back.to_numpy().tolist() == [
        ["a", 7, 10, 4, 0.5],
        ["b", 9, 10, 4, 0.5],
        ["a", 10, 12, 7, 0.5],
        ["b", 10, 11, 7, 0.5],
    ]


def test_what_counts_as_unscored():
    rows = Rows.covering(np.array([0, 1]), np.array([0, 0]), np.array([10, 3]))
    bouts = Bouts.of(["a", UNSCORED, "b"], [1, 4, 6], [3, 6, 7], 0, frame_count=9)
    classes = assign_classes(label_rows(bouts, "ab", rows, gapless=False), [0, 1])
    assert classes.tolist() == [2, 0, 0, 2, MASKED, MASKED, 1, 2, 2, *[MASKED] * 4]
    assert not labels_are_gapless([bouts], "ab")
    tiled = Bouts.of("abab", [2, 4, 5, 7], [4, 5, 7, 8], 0)
    assert labels_are_gapless([tiled], "ab")
    assert np.flatnonzero(label_rows(tiled, "ab", rows, gapless=True).scored).tolist() == [
        2,
        3,
        4,
        5,
        6,
        7,
    ]


@pytest.mark.parametrize(("start", "exclusive"), [(499, True), (450, False)])
def test_a_slip_of_a_frame_is_no_overlap(start, exclusive):
    rows = Rows(np.zeros(700, np.int64), np.arange(700))
    marks = label_rows(Bouts.of("ab", [0, start], [500, 600]), "ab", rows, gapless=False)
    assert are_exclusive([marks]) is exclusive
