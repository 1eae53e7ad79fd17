from pathlib import Path

import pytest

from wingtrace import DataWarning, InputError
from wingtrace.api.cameras import match_columns_to_cameras, match_files_to_cameras

NUMBERED = ("cam1", "cam2", "cam3")


@pytest.mark.parametrize(
    ("files", "names", "expected"),
    [
        ("A-Cam2_x.csv B-Cam3DLC_resnet.csv C-camera_01.csv", NUMBERED, [1, 2, 0]),
        ("cam0.csv cam1.csv cam2.csv", NUMBERED, [0, 1, 2]),
        ("cam3.csv cam1.csv", NUMBERED, [2, 0]),
        ("cam10.csv cam1.csv", ("cam1", "cam10"), [1, 0]),
        ("top/points.h5 back/points.h5", ("back", "top"), [1, 0]),
        ("laptop_backDLC.csv laptop_topDLC.csv", ("top", "back"), [1, 0]),
        ("top_left.csv top.csv", ("top", "top_left"), [1, 0]),
        ("a_trial-camB.csv a_trial-camA.csv", ("A", "B"), [1, 0]),
        ("z.csv y.csv", ("left", "right"), [0, 1]),
    ],
)
def test_files_are_matched_by_name_or_else_by_order(files, names, expected):
    assert match_files_to_cameras([Path("/d", name) for name in files.split()], names) == expected


def test_an_order_that_a_name_contradicts_is_reported():
    with pytest.warns(DataWarning, match="`cameras`"):
        match_files_to_cameras([Path("/d/right.csv"), Path("/d/lft.csv")], ("left", "right"))


def test_too_few_unnamed_files_are_refused():
    with pytest.raises(InputError, match="2 files for the 3 cameras"):
        match_files_to_cameras([Path("/d/a.csv"), Path("/d/b.csv")], NUMBERED)


def test_columns_are_matched_by_name_or_as_dltdvs_order():
    assert match_columns_to_cameras(["b", "a"], ["a", "b"]) == [1, 0]
    assert match_columns_to_cameras(NUMBERED, ["x", "y", "z"]) == [0, 1, 2]
    with pytest.raises(InputError, match="`cameras`"):
        match_columns_to_cameras(["a", "c"], ["a", "b"])
