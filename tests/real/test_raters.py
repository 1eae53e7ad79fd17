import pytest


def test_two_raters_agree_as_their_source_says(cli, data):
    files = [
        word
        for folder in sorted((data / "raters-calms21").glob("Recording_*"))
        for flag, rater in (("--labels", 1), ("--against", 2))
        for word in (flag, folder / f"humanAnnotation_{rater}.csv.gz")
    ]
    summary = cli("behavior", "evaluate", *files)
    assert summary["frames"] == 184_499
    assert {own["name"]: own["frame_f1"] for own in summary["behaviors"]} == pytest.approx(
        {"attack": 0.740, "investigation": 0.812, "mount": 0.925, "other": 0.937}, abs=0.0006
    )
