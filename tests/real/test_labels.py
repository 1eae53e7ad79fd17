import shutil

import cv2
import h5py
import numpy as np
import pandas as pd
import pytest
import sleap_io as sio
from numpy.testing import assert_allclose, assert_array_equal

from wingtrace.core.errors import InputError
from wingtrace.formats.landmarks.reading import read_labels
from wingtrace.video.reader import open_video

OPENFIELD = "dlc-openfield/labeled-data/m4s1/CollectedData_Pranav.csv"


@pytest.mark.parametrize(
    ("given", "csv", "shape"),
    [
        ("dlc-openfield/config.yaml", OPENFIELD, (116, 4, 2)),  # also compares the h5 twin
        ("lp-mirror-mouse", "lp-mirror-mouse/CollectedData.csv", (90, 17, 2)),
    ],
)
def test_real_projects_are_read_as_pandas_reads_them(data, given, csv, shape):
    labelled = read_labels(data / given)
    table = pd.read_csv(data / csv, header=[0, 1, 2], index_col=0)
    assert_allclose(labelled.points, table.to_numpy().reshape(shape))
    assert labelled.landmarks == tuple(table.columns.unique("bodyparts"))
    assert labelled.names == [name.rpartition("/")[2] for name in table.index]
    last = data / csv.partition("/")[0] / table.index[-1]
    assert_array_equal(labelled.images[-1], cv2.imread(str(last), cv2.IMREAD_GRAYSCALE))


def test_a_real_sleap_project_from_a_windows_machine(data, tmp_path):
    folder = data / "sleap-mouse-4view" / "top"
    path = shutil.copyfile(folder / "minimal_top_proofread.slp", tmp_path / "labels.slp")
    with pytest.raises(InputError, match="all 120 instances here are a model's predictions"):
        read_labels(path)
    chosen = [3, 9]
    with h5py.File(path, "r+") as file:  # as if a person had accepted two of them
        fields = list(file.pop("points").dtype.names)
        file["points"] = file["pred_points"].fields(fields)[()]
        for index in chosen:
            file["instances"][index, "instance_type"] = 0
    labelled, reference = read_labels(path, images=folder), sio.load_slp(str(path), False)
    assert labelled.landmarks == tuple(reference.skeleton.node_names)
    assert_array_equal(labelled.points, [reference[index][0].numpy() for index in chosen])
    assert labelled.names == [f"minimal_top.mp4, frame {index}" for index in chosen]
    with open_video(folder / "minimal_top.mp4") as video:
        frame = np.atleast_3d(video.frame(9, color=True))
    assert_array_equal(np.atleast_3d(labelled.images[1])[..., 0], frame[..., 0])


def test_a_real_dltdv_project_asks_for_its_videos(data):
    with pytest.raises(InputError, match=r"4 cameras \(cam1, .*\), but `videos` has none"):
        read_labels(data / "tri-windtunnel-bats-dltdv8" / "april2_FE404_F2_dvProject.mat")
