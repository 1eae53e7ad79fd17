import numpy as np
import pandas as pd
import pytest

from wingtrace.core.tracks import Tracks
from wingtrace.tracking.animals import AnimalTally


def tracks_of(**columns):
    return Tracks(pd.DataFrame({"keypoint": "center"} | columns).astype({"keypoint": "category"}))


@pytest.mark.parametrize("step", [1, 7, 100])
def test_a_row_does_not_depend_on_how_the_frames_are_cut(step):
    frames, tally = np.arange(100), AnimalTally([])
    for own in np.split(frames, frames[step::step]):
        views = np.where(own % 10 == 5, 0, 2)
        tally.add_tracks(tracks_of(frame=own + 20, track=4, x=3 * own, y=0, z=4 * own, views=views))
        for camera, (size, score) in enumerate([(2, 0.9), (6, 0.6)]):
            features = {"size_px": size, "contrast": own, "sign": -1, "score": score}
            tally.add_view(camera, pd.DataFrame({"animal": 4} | features))
    assert tally.table(10).to_numpy().tolist() == [[4, 20, 120, 90, 495, 50, 4, 49.5, "dark", 0.9]]


def test_travel_is_that_of_the_body_and_not_of_a_wing_or_a_hidden_tail():
    rows = {"frame": [0, 1, 2, 0, 1, 2, 1], "keypoint": [*["wing"] * 3, *["head"] * 3, "tail"]}
    tally = AnimalTally([])
    tally.add_tracks(tracks_of(**rows, track=0, x=[0, 9, 0, 0, 1, 2, 5], y=0))
    (row,) = tally.table(None).itertuples()
    assert (row.frames, row.travel) == (3, 2)
    assert pd.isna([row.speed, row.size_px, row.shade, row.score]).all()
