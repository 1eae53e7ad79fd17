import numpy as np
import pytest

from wingtrace import DataWarning, InputError, read_tracks
from wingtrace.formats.dltdv.tables import apply_frame_offsets
from wingtrace.formats.origins import Layout
from wingtrace.formats.points import read_stored_points


@pytest.fixture
def saved(tmp_path):
    def save(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


def rows(tracks, *columns):
    return tracks.table[list(columns)].to_numpy().tolist()


@pytest.mark.parametrize(
    ("header", "keypoint"),
    [
        ("pt1_cam1_X,pt1_cam1_Y,pt1_cam2_X,pt1_cam2_Y\n", "pt1"),
        ("PT1_CAM1_X,PT1_CAM1_Y,PT1_CAM2_X,PT1_CAM2_Y\n", "pt1"),
        ("cam1_pt1_x,cam1_pt1_y,cam2_pt1_x,cam2_pt1_y\n", "pt1"),
        (
            "on_cam3_tip_cam1_U,on_cam3_tip_cam1_V,on_cam3_tip_cam2_U,on_cam3_tip_cam2_V\n",
            "on_cam3_tip",
        ),
        ("u1,v1,u2,v2\n", "pt1"),
        ("", "pt1"),
    ],
)
def test_xypts_count_frames_by_row_and_pixels_from_one(saved, header, keypoint):
    tracks = read_tracks(saved("a.csv", header + "NaN,NaN,NaN,NaN\n11,21,31,41\n"), cameras=2)
    expected = [[1, keypoint, "cam1", 10, 20], [1, keypoint, "cam2", 30, 40]]
    assert rows(tracks, "frame", "keypoint", "camera", "x", "y") == expected


def test_bottom_left_pixels_are_flipped_with_each_cameras_height(saved):
    path = saved("a.csv", "1,1,1,100\n")
    tracks = read_tracks(path, cameras=2, origin="bottom-left", size=[(640, 480), (640, 100)])
    assert rows(tracks, "x", "y") == [[0, 479], [0, 0]]
    with pytest.raises(InputError, match="`size`"):
        read_tracks(path, cameras=2, origin="bottom-left")


def test_argus_is_known_by_its_header_and_its_tracks_are_put_in_number_order(saved):
    header = ",".join(f"Track {t}_cam_{c}_{a}" for t in (10, 2) for c in (1, 2) for a in "xy")
    tracks = read_tracks(saved("a-xypts.csv", f"{header}\n1,2,3,4,5,6,7,8\n"), size=(640, 480))
    assert rows(tracks, "keypoint", "x", "y")[0] == ["Track 2", 5, 474]


def test_argus_residuals_are_matched_to_their_tracks_by_name(saved):
    saved("a-xyzres.csv", "t10,t2\n0.5,0.25\n")
    tracks = read_tracks(saved("a-xyzpts.csv", "t10_x,t10_y,t10_z,t2_x,t2_y,t2_z\n1,2,3,4,5,6\n"))
    assert rows(tracks, "keypoint", "x", "error_px") == [["t2", 4, 0.25], ["t10", 1, 0.5]]


@pytest.mark.parametrize("sizes", ["", "9000000\t8\t4\n"])
def test_sparse_files_with_and_without_their_line_of_sizes(saved, sizes):
    saved("a_pointNames.tsv", "head\ntail\n")
    text = f"DLTdv xypts\n{sizes}3\t1\t11\n3\t2\t21\n8000000\t5\t31.5\n8000000\t6\t41\n"
    tracks = read_tracks(saved("a_xypts.tsv", text), cameras=2)
    expected = [[2, "head", "cam1", 10, 20], [7999999, "tail", "cam1", 30.5, 40]]
    assert rows(tracks, "frame", "keypoint", "camera", "x", "y") == expected


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.tsv", "title\n9\t4\t6\n3\t1\t11\n3\t2\t21\n", "announces 6 entries, but 2 follow"),
        ("a.tsv", "title\n9\t4\t1\n3\t1\t11\n", "only one of columns 1 and 2"),
        ("a.csv", "1,2,3,4,5,6\n", "6 columns"),
        ("a.csv", "1,2,3,4\n1,2,3,NaN\n", "line 2: columns 3 and 4 hold only part"),
        ("a.csv", "a_cam1_X,a_cam1_Y,a_cam2_X\n1,2,3\n", "a_cam2_X lacks a partner"),
        ("a_xyzres.csv", "pt1_dltres\n0.5\n", "no positions"),
    ],
)
def test_broken_files_are_refused(saved, name, text, words):
    with pytest.raises(InputError, match=words):
        read_tracks(saved(name, text), cameras=2)


def test_zeros_from_a_sparse_matrix_are_missing_and_reported(saved):
    with pytest.warns(DataWarning, match=r"exactly \(0, 0\)"):
        assert len(read_tracks(saved("a.csv", "0,0,3,4\n"), cameras=2)) == 1


def test_only_the_fraction_of_an_offset_moves_a_click(saved):
    saved("a_offsets.csv", "cam1_offset,cam2_offset\n" + "3,-1.75\n" * 3)
    stored = read_stored_points(
        saved("a_xypts.csv", "10,1,10,1\n20,1,20,1\n40,1,40,1\n"), Layout(2)
    )
    x = apply_frame_offsets(stored.tracks, stored.offsets).positions[:, 0].reshape(3, 2)
    np.testing.assert_array_equal(x.T, [[10, 20, 40], [12.5, 25, 45]])
