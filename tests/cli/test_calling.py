from pathlib import Path

import pytest

from wingtrace import DataWarning, InputError, run_command

VIDEOS = [Path(f"cam{number}.mp4") for number in (1, 2, 3)]


def test_a_call_does_what_the_command_line_does_and_prints_nothing(cli, tracked, capsys):
    options = {"offsets": [0, 0, 0], "top_view": False, "fps": None, "max_gap": 20}
    summary = run_command("track", *VIDEOS, rig="rig.toml", output="-out", **options)
    assert capsys.readouterr() == ("", "")
    assert Path("-out/tracks.csv").read_bytes() == Path("out/tracks.csv").read_bytes()
    assert summary == cli("track", *VIDEOS, "--rig", "rig.toml", "--offsets=0,0,0", "--output=-out")
    run_command("kinematics", "-out")
    assert Path("-out/kinematics.csv").exists()


def test_doubts_are_warnings_and_are_in_the_summary(tracked):
    with pytest.warns(DataWarning, match="Give --date"):
        assert run_command("convert", "out", "out.nwb", tracks=[0, 1])["warnings"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("trak", {}, "no command"),
        ("calibrate", {}, "wand"),
        ("view", {}, "no command"),
        ("track", {"max_gaps": 3}, "no option max_gaps"),
        ("track", {"fps": "fast"}, "--fps"),
        ("track", {}, "a.mp4"),
    ],
)
def test_a_wrong_call_is_an_input_error(cli, name, options, message):
    with pytest.raises(InputError, match=message):
        run_command(name, "a.mp4", **options)
