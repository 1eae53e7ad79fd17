import pytest

from wingtrace.formats.bouts.reading import read_bouts


@pytest.mark.parametrize(
    "text",
    [
        "behavior,frame,score\nleap,50,0.9\nland,50,0.5\nleap,10,0.7\n",
        "Take-offs, June\n\nFrame;Behaviour\n10;leap\n50;leap\n50;land\n",
        "behavior,time_s\nleap,0.4\nleap,2.0\nland,2.01\n",
        "behavior\tstart\nleap\t10\nleap\t50\nland\t50\n",
    ],
)
def test_onsets_become_bouts_of_one_frame(tmp_path, text):
    (path := tmp_path / "onsets.csv").write_text(text)
    table = read_bouts(path, fps=25, instants=True).table
    assert table[["behavior", "start", "stop"]].to_numpy().tolist() == [
        ["leap", 10, 11],
        ["leap", 50, 51],
        ["land", 50, 51],
    ]


def test_a_row_for_each_frame_is_still_read_as_bouts(tmp_path):
    rows = (f"{frame},{'rest' if frame < 12 else 'run'}\n" for frame in range(30))
    (path := tmp_path / "frames.csv").write_text("frame,behavior\n" + "".join(rows))
    assert read_bouts(path, instants=True).column("stop").tolist() == [12, 30]
