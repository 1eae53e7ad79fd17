import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from wingtrace.tracking.detection.regions import FIRST, NEXT, ROOT, ROW, STOP, extent, find_runs


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@given(
    st.integers(0, 999),
    st.integers(1, 30),
    st.integers(1, 100),
    st.integers(-60, 60),
    st.booleans(),
)
def test_regions_are_scipys_connected_components(dtype, seed, height, width, shift, dark):
    rng, flip = np.random.default_rng(seed), np.iinfo(dtype).max * dark
    frame = rng.integers(61, 200, (height, width)).astype(dtype) ^ dtype(flip)
    limits = rng.integers(61, 255, frame.shape).astype(dtype)
    expected, count = ndimage.label(
        (frame ^ dtype(flip)) > limits.astype(int) + shift, np.ones((3, 3))
    )
    runs = np.empty((frame.size + width, NEXT + 1), np.int64)
    runs = runs[: find_runs(frame, limits, flip, shift, runs)]
    roots, found = np.flatnonzero(runs[:, ROOT] == np.arange(len(runs))), np.zeros_like(expected)
    for label, (run, (rows, columns)) in enumerate(
        zip(roots, ndimage.find_objects(expected), strict=True), 1
    ):
        box = columns.start, rows.start, columns.stop - columns.start, rows.stop - rows.start
        assert extent(runs, run) == (*box, np.sum(expected == label))
        while run >= 0:
            found[runs[run, ROW], runs[run, FIRST] : runs[run, STOP]] = label
            run = runs[run, NEXT]
    assert len(roots) == count
    assert np.array_equal(found, expected)
