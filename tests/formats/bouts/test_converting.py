from pathlib import Path

import pytest

from wingtrace.formats.bouts.reading import holds_bouts

BOUTS = "behavior,start,stop\nfly,1,3\n"


@pytest.mark.parametrize("between", ["a.csv", "a.tsv", "a.parquet"])
def test_labels_become_bouts_without_being_told(cli, between):
    Path("in.csv").write_text(",background,fly\n0,1,0\n1,0,1\n2,0,1\n")
    assert cli("convert", "in.csv", between)["format"] == "bouts"
    cli("convert", between, "out.csv")
    assert Path("out.csv").read_text() == BOUTS


def test_boris_needs_a_rate_and_then_carries_it(cli):
    Path("in.csv").write_text(BOUTS)
    assert "--fps" in cli.error("convert", "in.csv", "a.tsv", "--to", "boris")
    assert cli("convert", "in.csv", "boris.tsv", "--fps", 25)["format"] == "boris"
    assert "\tSTATE\t0.040\t0.120\t0.080\t" in Path("boris.tsv").read_text()
    cli("convert", "boris.tsv", "out.csv")
    assert Path("out.csv").read_text() == BOUTS


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["in.csv", "a.csv", "--origin", "top-left"], "--origin does not apply"),
        (["in.csv", "a.csv", "--fps", 0], "above zero"),
        (["in.csv", "a.boris", "--to", "boris"], "never as a project"),
        (["in.csv", "in.csv", "a.csv"], "one by one"),
        (["in.csv", "in.csv"], "also an input"),
        (["points.csv", "a.csv", "--fps", 30], "--fps does not apply"),
    ],
)
def test_what_makes_no_sense_is_refused(cli, arguments, cause):
    Path("in.csv").write_text(BOUTS)
    Path("points.csv").write_text("frame,x,y\n0,1,1\n")
    assert cause in cli.error("convert", *arguments)


@pytest.mark.parametrize(
    "text",
    [
        "frame,x,y,label\n0,1,0,bat\n",
        "pt1_cam1_X,pt1_cam1_Y\n0,1\n",
        "pt1_dltres,pt2_dltres\nNaN,NaN\nNaN,NaN\n",
        "scorer,me,me\nbodyparts,nose,nose\ncoords,x,y\n",
        "cam1_offset,cam2_offset\n0,0\n0,0\n",
        "0,1\n1,0\n",
        "NaN,NaN\n1.5,2.5\n",
        "NaN,NaN\n1,0\n",
    ],
)
def test_points_are_not_taken_for_labels(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert not holds_bouts(tmp_path / "a.csv")
