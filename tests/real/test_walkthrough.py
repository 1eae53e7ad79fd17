from pathlib import Path

import numpy as np

from tests.walkthroughs import follow, missing_files
from wingtrace import read_tracks


def test_the_way_from_dltdv_and_easywand(cli, data):
    for folder in data.iterdir():
        Path(folder.name).symlink_to(folder)
    summaries = follow(cli, "from-dltdv.md")
    theirs = read_tracks("tri-cave-bats-dltdv7/DLTdv7_data_20180817-P000-15000xyzpts.csv")
    np.testing.assert_allclose(read_tracks("same.csv").positions, theirs.positions, atol=1e-6)
    assert summaries["calibrate wand"]["wand_score_percent"] < 1
    assert len(read_tracks("arena_xyzpts.csv")) == len(read_tracks("arena.csv"))
    assert missing_files("from-dltdv.md") == []
