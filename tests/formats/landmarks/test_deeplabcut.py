import io
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.formats.landmarks.footage import (
    PARTS,
    levels,
    some_points,
    write_image,
    write_video_folder,
)
from wingtrace.core.choices import Origin
from wingtrace.core.errors import DataWarning, InputError
from wingtrace.formats.landmarks.deeplabcut import format_collected_data
from wingtrace.formats.landmarks.reading import read_labels

WRITERS = {
    "csv": lambda table, path: table.to_csv(path),
    "fixed": lambda table, path: table.to_hdf(path, key="df_with_missing"),
    "table": lambda table, path: table.to_hdf(path, key="df_with_missing", format="table"),
}
INDICES = {
    "one": lambda name: f"labeled-data/v/{name}",
    "three": lambda name: ("labeled-data", "v", name),
    "windows": lambda name: f"labeled-data\\v\\{name}",
    "drive": lambda name: f"C:\\Users\\me\\moths\\labeled-data\\v\\{name}",
    "absolute": lambda name: f"/nowhere/moths/labeled-data/v/{name}",
}


def saved(project, owners, values, writer="csv", index="three", coordinates=("x", "y")):
    """A table as pandas writes it for DeepLabCut, whose rows are images 2, 1, 0."""
    names = ["scorer", *["individuals"] * (len(owners[0]) - 1), "bodyparts", "coords"]
    columns = [("me", *owner, coordinate) for owner in owners for coordinate in coordinates]
    folder, numbers = project / "labeled-data" / "v", range(len(values))[::-1]
    images = [write_image(folder / f"img{number}.png", number).name for number in numbers]
    table = pd.DataFrame(
        np.reshape(values, (len(values), -1)),
        pd.Index([INDICES[index](name) for name in images]),
        pd.MultiIndex.from_tuples(columns, names=names),
    )
    path = folder / f"CollectedData_me.{'csv' if writer == 'csv' else 'h5'}"
    WRITERS[writer](table, path)
    return path


@pytest.mark.parametrize(
    ("writer", "index"),
    # pandas cannot write several levels on both axes in its table format.
    [(w, i) for w in WRITERS for i in INDICES if (w, i) != ("table", "three")],
)
def test_every_way_to_store_one_animal(tmp_path, writer, index):
    points = some_points(3)
    points[1, 0] = np.nan
    labelled = read_labels(saved(tmp_path, [("head",), ("tail",)], points, writer, index))
    assert labelled.landmarks == PARTS
    assert labelled.names == ["img2.png", "img1.png", "img0.png"]
    assert levels(labelled) == [2, 1, 0]
    assert_array_equal(labelled.points, points)
    assert not labelled.occluded.any()


@pytest.mark.parametrize("writer", ["csv", "fixed"])
def test_several_animals_and_unique_body_parts(tmp_path, writer):
    owners = [*((animal, part) for animal in "ab" for part in PARTS), ("single", "flower")]
    points = some_points(2, 5)
    points[1, :2] = np.nan
    path = saved(tmp_path, owners, points, writer)
    with pytest.warns(DataWarning, match=r"\(flower\) belong to no animal"):
        both = read_labels(path)
    assert (both.landmarks, both.names) == (PARTS, ["img1.png", "img1.png", "img0.png"])
    assert both.images[0] is both.images[1]
    assert_array_equal(both.points, [points[0, :2], points[0, 2:4], points[1, 2:4]])
    assert_array_equal(read_labels(path, individual="b").points, points[:, 2:4])
    assert read_labels(path, individual="single").landmarks == ("flower",)
    with pytest.raises(InputError, match="`individual` one of a, b and single"):
        read_labels(path, individual="c")


def test_lightning_poses_visibility(tmp_path):
    values = np.array([[5, 6, 2, 7, 8, 0], [5, 6, 2, np.nan, np.nan, 1], [5, 6, 1, 7, 8, 2]])
    layout = {"index": "one", "coordinates": ("x", "y", "visible")}
    labelled = read_labels(saved(tmp_path, [("head",), ("tail",)], values, **layout))
    assert labelled.occluded.tolist() == [[False, False], [False, True], [True, False]]
    assert_array_equal(labelled.points[:, 1, 0], [np.nan, np.nan, 7])
    values[2, 2] = 3
    with pytest.raises(InputError, match="line 6: 'visible' is 3 for head"):
        read_labels(saved(tmp_path, [("head",), ("tail",)], values, **layout))


names = st.text('abé ,;"_1', min_size=1, max_size=6).map(lambda text: f"p{text}q")
labels = st.none() | st.tuples(st.floats(0, 31), st.floats(0, 23))


@settings(max_examples=15)
@given(st.lists(names, min_size=1, max_size=4, unique=True), st.data())
def test_what_is_written_is_read_back_exactly(tmp_path, parts, data):
    row = st.lists(labels, min_size=len(parts), max_size=len(parts)).filter(any)
    rows = data.draw(st.lists(row, min_size=1, max_size=3))
    points = np.array([[label or (np.nan, np.nan) for label in row] for row in rows])
    labelled = read_labels(write_video_folder(tmp_path, "2024", points, parts=parts))
    assert labelled.landmarks == tuple(parts)
    assert_array_equal(labelled.points, points)


def test_pandas_reads_machine_labels_as_deeplabcut_does_and_we_warn(tmp_path):
    points, confidence = some_points(2), np.array([[0.1, 0.9], [0.5, 1.0]])
    paths = [PurePosixPath("labeled-data/v", name) for name in ("img000.png", "img001.png")]
    text = format_collected_data(PARTS, paths, points, "model", confidence)
    table = pd.read_csv(io.StringIO(text), header=[0, 1, 2], index_col=[0, 1, 2])
    assert table.columns.names == ["scorer", "bodyparts", "coords"]
    assert table.loc[paths[1].parts, "model"]["head"].to_dict() == pytest.approx(
        {"x": points[1, 0, 0], "y": points[1, 0, 1], "likelihood": 0.5}
    )
    (file := write_video_folder(tmp_path, "v", points)).write_text(text)
    with pytest.warns(DataWarning, match="a model's guesses"):
        assert_array_equal(read_labels(file).points, points)


def test_a_spreadsheets_semicolons_and_decimal_commas(tmp_path):
    file = write_video_folder(tmp_path, "v", points := some_points(3))
    text = file.read_text().replace(",", ";").replace(".", ",").replace(",png", ".png")
    file.write_text(text, encoding="utf-16", newline="\r\n")
    assert_array_equal(read_labels(file).points, points)


def test_a_project_is_joined_on_landmark_names(tmp_path):
    first, second = some_points(2), some_points(1)
    file = write_video_folder(tmp_path, "v2", first)
    write_video_folder(tmp_path, "v10", second, first=50, parts=PARTS[::-1])
    (stale := tmp_path / "training-datasets").mkdir()
    (stale / file.name).write_text(file.read_text().replace(str(first[0, 0, 0]), "1"))
    (tmp_path / "config.yaml").write_text("Task: moths\n")
    for path in (tmp_path, tmp_path / "labeled-data", tmp_path / "config.yaml"):
        labelled = read_labels(path)
        assert labelled.names == ["v2/img000.png", "v2/img001.png", "v10/img000.png"]
        assert levels(labelled) == [0, 1, 50]
        assert_array_equal(labelled.points, [*first, second[0, ::-1]])
    assert len(read_labels(file.parent)) == 2


def test_a_landmark_of_only_some_files_is_pointed_out(tmp_path):
    write_video_folder(tmp_path, "a", some_points(1))
    write_video_folder(tmp_path, "b", some_points(1), parts=("head", "Tail"))
    with pytest.warns(DataWarning, match="tail and Tail"):
        seen = ~np.isnan(read_labels(tmp_path).points[..., 0])
    assert seen.tolist() == [[True, True, False], [True, False, True]]


def test_twins_count_once_and_the_csv_wins(tmp_path):
    owners, points = [("head",), ("tail",)], some_points(3)
    saved(tmp_path, owners, points, "csv", "windows")
    twin = saved(tmp_path, owners, points, "fixed")
    assert len(read_labels(tmp_path)) == 3
    saved(tmp_path, owners, points + np.array([0, 1, 0])[:, None, None], "fixed")
    with pytest.warns(DataWarning, match=r"differ, first at img1\.png"):
        assert_array_equal(read_labels(tmp_path).points, points)
    twin.write_bytes(twin.read_bytes()[:500])
    with pytest.warns(DataWarning, match="cannot be compared"):
        assert len(read_labels(tmp_path)) == 3


def test_a_second_file_may_repeat_labels_but_not_contradict_them(tmp_path):
    file = write_video_folder(tmp_path, "v", points := some_points(2))
    (copy := file.with_stem("CollectedData_you")).write_text(file.read_text())
    assert len(read_labels(tmp_path)) == 2
    copy.write_text(file.read_text().replace(str(points[1, 0, 0]), "1"))
    with pytest.raises(InputError, match=r"you\.csv, line 5: v/img001\.png is labelled differ"):
        read_labels(tmp_path)


def test_a_folder_without_labels(tmp_path):
    write_video_folder(tmp_path, "v", some_points(1)).rename(tmp_path / "machinelabels.csv")
    with pytest.raises(InputError, match=r"no CollectedData file.*\n.*correct and save"):
        read_labels(tmp_path)


def test_options_that_do_not_apply_are_not_ignored_in_silence(tmp_path):
    file = write_video_folder(tmp_path, "v", some_points(1))
    with pytest.raises(InputError, match="Leave out `origin`"):
        read_labels(file, origin=Origin.BOTTOM_LEFT)
    with pytest.raises(InputError, match="Leave out `individual`"):
        read_labels(file, individual="a")
    with pytest.warns(DataWarning, match="`videos` is not used"):
        read_labels(file, videos=[tmp_path / "v.mp4"])
