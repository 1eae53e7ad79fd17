import numpy as np
import pandas as pd


def test_real_bats_are_covered_by_the_body_and_beat_steadily(cli, data):
    cli("track", data / "bu-bats-thermal" / "frames", "--fps", 131.5, "-o", "out")
    seen = (
        pd.read_parquet("out/views/cam1.parquet")
        .query("not touching")
        .groupby("animal")["length_px"]
    )
    largest = seen.median()[seen.size() >= 60].nlargest(6).index
    cli("pose", "out", "--tracks", ",".join(map(str, largest)))
    pose = pd.read_csv("out/pose.csv").query("views > 0")
    steps = pose.groupby("track")[["phase", "frame"]].diff().query("frame == 1")["phase"] % 1
    assert pose["quality"].median() > 0.7
    assert np.mean((steps > 1 / 20) & (steps < 1 / 8)) > 0.95
