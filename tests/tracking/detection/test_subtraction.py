import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from wingtrace.tracking.detection.subtraction import (
    FIRST,
    MARK,
    NEXT,
    ROOT,
    ROW,
    STOP,
    empty_marks,
    find_runs,
    measure_component,
)


@given(st.integers(0, 999), st.integers(1, 30), st.integers(1, 100), st.floats(0, 1))
def test_regions_are_scipys_connected_components(seed, height, width, share):
    rng, marks = np.random.default_rng(seed), empty_marks(height, width)
    marks[:, :width] = rng.choice([-1, 1], (height, width)) * (rng.random((height, width)) < share)
    runs = np.empty((marks.size + 2 * marks.shape[1], NEXT + 1), np.int64)
    runs = runs[: find_runs(marks, runs)]
    for mark in (-1, 1):
        expected, count = ndimage.label(marks == mark, np.ones((3, 3)))
        roots = np.flatnonzero((runs[:, ROOT] == np.arange(len(runs))) & (runs[:, MARK] == mark))
        found = np.zeros_like(expected)
        for label, (run, (rows, columns)) in enumerate(
            zip(roots, ndimage.find_objects(expected), strict=True), 1
        ):
            box = columns.start, rows.start, columns.stop - columns.start, rows.stop - rows.start
            assert measure_component(runs, run) == (*box, np.sum(expected == label))
            while run >= 0:
                found[runs[run, ROW], runs[run, FIRST] : runs[run, STOP]] = label
                run = runs[run, NEXT]
        assert len(roots) == count
        assert np.array_equal(found, expected)
