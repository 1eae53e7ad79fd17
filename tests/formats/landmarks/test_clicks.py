import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.landmarks.footage import HEIGHT, WIDTH, levels, write_stack
from wingtrace.core.choices import Origin
from wingtrace.core.errors import DataWarning, InputError
from wingtrace.formats.landmarks import reading
from wingtrace.formats.landmarks.reading import read_labels

CLICKS = np.full((6, 2, 2, 2), np.nan)  # frame, point, camera, axis
CLICKS[1, :, 0] = [[3, 4], [5, 6]]
CLICKS[1, 0, 1] = [7, 8]
CLICKS[4, 1, 1] = [9, 10]
AS_ROWS = np.array([CLICKS[1, :, 0], CLICKS[1, :, 1], CLICKS[4, :, 1]])


@pytest.fixture
def videos(tmp_path):
    return [write_stack(tmp_path / "left.tif"), write_stack(tmp_path / "right.tif", first=100)]


def xypts(folder, clicks=CLICKS, offsets=None):
    header = ",".join(f"pt{p}_cam{c}_{axis}" for p in (1, 2) for c in (1, 2) for axis in "XY")
    path, style = folder / "trialxypts.csv", {"fmt": "%f", "delimiter": ",", "comments": ""}
    np.savetxt(path, clicks.reshape(len(clicks), -1), header=header, **style)
    if offsets is not None:
        np.savetxt(folder / "trialoffsets.csv", offsets, header="cam1_offset,cam2_offset", **style)
    return path


def dv_project(folder, **fields):
    matrix = scipy.sparse.csc_array(np.nan_to_num(CLICKS.reshape(6, -1)))
    data = {"xypts": matrix, "nvid": 2, "offset": np.zeros((6, 2))}
    data["movsizes"] = [[HEIGHT, WIDTH]] * 2
    scipy.io.savemat(folder / "dvProject.mat", {"udExport": {"data": data | fields}})
    return folder / "dvProject.mat"


def test_each_clicked_frame_of_each_camera_is_a_row(tmp_path, videos):
    with pytest.warns(DataWarning, match='`origin="bottom-left"` for DLTdv 5 to 7'):
        labelled = read_labels(xypts(tmp_path), videos=videos)
    assert labelled.names == ["left.tif, frame 1", "right.tif, frame 1", "right.tif, frame 4"]
    assert (labelled.landmarks, levels(labelled)) == (("pt1", "pt2"), [1, 101, 104])
    assert_array_equal(labelled.points, AS_ROWS - 1)


def test_clicks_counted_from_the_bottom(tmp_path, videos):
    labelled = read_labels(xypts(tmp_path), videos=videos, origin=Origin.BOTTOM_LEFT)
    assert_array_equal(labelled.points, AS_ROWS * [1, -1] + [-1, HEIGHT])


@pytest.mark.parametrize(("offset", "shift"), [(2, 2), (-1, -1), (0.4, 0), (0.5, 1), (-0.6, -1)])
def test_offsets_choose_the_frame_and_leave_the_clicks(tmp_path, videos, offset, shift):
    path = xypts(tmp_path, offsets=np.tile([0, offset], (6, 1)))
    labelled = read_labels(path, videos=videos, origin=Origin.TOP_LEFT)
    assert levels(labelled) == [1, 101 + shift, 104 + shift]
    assert_array_equal(labelled.points, AS_ROWS - 1)


def test_an_offset_that_a_clicked_row_lacks(tmp_path, videos):
    path = xypts(tmp_path, offsets=[[0, 0], [0, 2], *[[0, 0]] * 4])
    with pytest.warns(DataWarning, match=r"camera 2 has a frame offset, but not .* row 5"):
        assert levels(read_labels(path, videos=videos, origin=Origin.TOP_LEFT)) == [1, 103, 104]


@pytest.mark.parametrize(("offset", "where"), [(6, "row 5: right.tif, frame 10"), (-2, "row 2")])
def test_a_click_beyond_the_video(tmp_path, videos, offset, where):
    path = xypts(tmp_path, offsets=np.tile([0, offset], (6, 1)))
    with pytest.raises(InputError, match=f"{where}.* only frames 0 to 9"):
        read_labels(path, videos=videos, origin=Origin.TOP_LEFT)


def test_a_sparse_table_needs_as_many_videos_as_it_has_offsets(tmp_path, videos):
    path = tmp_path / "xypts.tsv"
    path.write_text("sparse\n6\t4\t2\n3\t3\t7.5\n3\t4\t8.5\n")
    (tmp_path / "offsets.tsv").write_text("sparse\n6\t2\t1\n3\t2\t4\n")
    labelled = read_labels(path, videos=videos, origin=Origin.TOP_LEFT)
    assert (levels(labelled), labelled.points.tolist()) == ([106], [[[6.5, 7.5]]])
    with pytest.raises(InputError, match="2 cameras, but `videos` has 1"):
        read_labels(path, videos=videos[:1])


def test_a_project_knows_its_frame_rates_and_sizes(tmp_path, videos):
    labelled = read_labels(dv_project(tmp_path, movFrameRateRatios=[1, 2]), videos=videos)
    assert levels(labelled) == [1, 103, 109]
    assert_array_equal(labelled.points, AS_ROWS - 1)
    with pytest.raises(InputError, match=r"right\.tif, frame 1 is 32 x 24, but was 64 x 48"):
        read_labels(dv_project(tmp_path, movsizes=[[24, 32], [48, 64]]), videos=videos)


def test_the_videos_must_fit_the_cameras(tmp_path, videos):
    for wrong, message in (([], "has none"), (videos[:1], "has 1"), (videos[:1] * 2, "twice")):
        with pytest.raises(InputError, match=message):
            read_labels(xypts(tmp_path), videos=wrong)


def test_many_clicks_are_thinned_in_every_camera(tmp_path, videos, monkeypatch):
    monkeypatch.setattr(reading, "MAX_IMAGES", 4)
    path = xypts(tmp_path, np.full((10, 8), 5.0))
    with pytest.warns(DataWarning, match="labels 20 images; 4 of them"):
        assert levels(read_labels(path, videos=videos, origin=Origin.OPENCV)) == [0, 103, 6, 109]


def test_our_tracks_keep_their_order_and_match_cameras_by_name(tmp_path, videos):
    (path := tmp_path / "tracks.csv").write_text(
        "frame,track,keypoint,x,y,camera\n"
        "7,0,head,1,2,right\n2,0,head,3,4,left\n2,5,tail,5,6,left\n7,0,tail,7,8,right\n"
    )
    labelled = read_labels(path, videos=videos)
    assert levels(labelled) == [107, 2, 2]
    assert labelled.images[1] is labelled.images[2]
    assert_array_equal(labelled.points[..., 0], [[1, 7], [3, np.nan], [np.nan, 5]])
    assert levels(read_labels(path, videos=videos, individual="5")) == [2]


def test_tracks_in_space_are_not_labels(tmp_path, videos):
    (path := tmp_path / "tracks.csv").write_text("frame,track,keypoint,x,y,z\n0,0,head,1,2,3\n")
    with pytest.raises(InputError, match="in 3D"):
        read_labels(path, videos=videos[:1])


def test_predictions_need_their_video_and_lose_their_unsure_points(tmp_path, videos):
    (path := tmp_path / "leftDLC.csv").write_text(
        "scorer,n,n,n\nbodyparts,head,head,head\ncoords,x,y,likelihood\n0,1,2,0.1\n1,3,4,0.9\n"
    )
    with pytest.raises(InputError, match=r"a model's predictions.*\n.*CollectedData.*`videos`"):
        read_labels(path)
    with pytest.warns(DataWarning, match="1 of 2 points have a confidence below"):
        labelled = read_labels(path, videos=videos[:1])
    assert levels(labelled) == [1]
    assert_allclose(labelled.points, [[[3, 4]]])


def test_two_spellings_of_a_keypoint_are_pointed_out(tmp_path, videos):
    (path := tmp_path / "tracks.csv").write_text("frame,keypoint,x,y\n0,head,1,2\n1,Head,3,4\n")
    with pytest.warns(DataWarning, match="count as different landmarks"):
        assert set(read_labels(path, videos=videos[:1]).landmarks) == {"head", "Head"}
