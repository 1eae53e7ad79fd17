"""Finding, loading and checking images, which all formats share."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.formats.landmarks.footage import (
    HEIGHT,
    WIDTH,
    levels,
    some_points,
    write_image,
    write_video_folder,
)
from wingtrace.core.errors import DataWarning, InputError
from wingtrace.formats.landmarks.reading import read_labels
from wingtrace.video.reader import open_video


def listing_images(path, *names):
    lines = ["scorer,me,me", "bodyparts,head,head", "coords,x,y", *(f"{n},3,4" for n in names)]
    path.write_text("\n".join(lines))
    return path


def test_another_videos_image_never_stands_in_for_a_missing_one(tmp_path):
    file = write_video_folder(tmp_path, "a", some_points(3))
    other = write_video_folder(tmp_path, "b", some_points(3), first=50).parent
    (file.parent / "img001.png").unlink()
    for images in (None, other, other.parent, tmp_path):
        with pytest.raises(InputError, match=r"line 5: the image .*a.img001\.png cannot be found"):
            read_labels(file, images=images)


def test_nor_for_a_missing_folders(tmp_path):
    folder = write_video_folder(tmp_path, "a", some_points(3)).parent
    file = listing_images(
        folder / "x.csv", "labeled-data/a/img000.png", "labeled-data/b/img001.png"
    )
    with pytest.raises(InputError, match=r"line 5: the image .*b.img001\.png cannot be found"):
        read_labels(file)


def test_folders_that_end_alike_are_told_apart_or_refused(tmp_path):
    file = listing_images(tmp_path / "x.csv", "D:/mon/cam/i.png", "D:/tue/cam/i.png")
    write_image(tmp_path / "cam" / "i.png")
    with pytest.raises(InputError, match="cannot be found, nor can 1 more"):
        read_labels(file)
    write_image(tmp_path / "mon" / "cam" / "i.png", 1)
    write_image(tmp_path / "tue" / "cam" / "i.png", 2)
    labelled = read_labels(file)
    assert (levels(labelled), labelled.names) == ([1, 2], ["mon/cam/i.png", "tue/cam/i.png"])


def test_a_renamed_folder_is_used_with_a_warning(tmp_path):
    folder = write_video_folder(tmp_path, "a", some_points(2)).parent
    with pytest.warns(DataWarning, match="Check that they are of the same video"):
        assert levels(read_labels(folder.rename(folder.with_name("b")))) == [0, 1]


@pytest.mark.parametrize("below", ["", "labeled-data", "labeled-data/v"])
def test_images_can_be_given_at_any_level(tmp_path, below):
    file = write_video_folder(tmp_path / "far" / "away", "v", some_points(2))
    file = shutil.copyfile(file, tmp_path / file.name)
    with pytest.raises(InputError, match="`images`"):
        read_labels(file)
    assert levels(read_labels(file, images=tmp_path / "far" / "away" / below)) == [0, 1]


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_images_are_what_a_video_would_deliver(tmp_path, rng, suffix, dtype, channels):
    pixels = rng.integers(0, np.iinfo(dtype).max, (HEIGHT, WIDTH, channels), dtype)
    file = write_image(tmp_path / f"i{suffix}", pixels)
    image = read_labels(listing_images(tmp_path / "x.csv", file.name)).images[0]
    assert_array_equal(image, open_video(file).frame(0, color=True), strict=True)


def test_colourless_colour_becomes_grey(tmp_path, rng):
    pixels = rng.integers(0, 255, (HEIGHT, WIDTH), np.uint8)
    write_image(tmp_path / "i.png", np.dstack([pixels] * 3))
    assert_array_equal(read_labels(listing_images(tmp_path / "x.csv", "i.png")).images[0], pixels)


def test_a_damaged_image(tmp_path):
    file = write_video_folder(tmp_path, "v", some_points(2))
    (image := file.with_name("img001.png")).write_bytes(image.read_bytes()[:40])
    with pytest.raises(InputError, match=r"line 5: v/img001\.png cannot be read: it is damaged"):
        read_labels(file)


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ((WIDTH + 0.6, 5), r"tail is at \(32.6, 5.0\), outside v/img001.png, which is 32 x 24"),
        ((5, HEIGHT + 0.6), "tail is at"),
        ((-1.6, 5), "tail is at"),
        ((5, np.nan), "tail in v/img001.png has only one of x and y"),
    ],
)
def test_impossible_labels(tmp_path, label, message):
    points = some_points(2)
    points[0] = [[-1.4, -1.4], [WIDTH + 0.4, HEIGHT + 0.4]]  # within the slack
    points[1, 1] = label
    with pytest.raises(InputError, match=f"me.csv, line 5: {message}"):
        read_labels(write_video_folder(tmp_path, "v", points))


def test_an_image_listed_twice_however_it_is_spelt(tmp_path):
    write_image(tmp_path / "v" / "i.png")
    with pytest.raises(InputError, match=r"line 5: .* v/i\.png is already labelled at line 4"):
        read_labels(listing_images(tmp_path / "x.csv", "v/i.png", "v\\i.png"))


def test_rows_without_labels_need_no_image_and_many_bring_a_warning(tmp_path):
    points = some_points(10)
    points[3] = np.nan
    file = write_video_folder(tmp_path, "v", points)
    file.with_name("img003.png").unlink()
    assert levels(read_labels(file)) == [0, 1, 2, 4, 5, 6, 7, 8, 9]
    points[1:] = np.nan
    with pytest.warns(DataWarning, match="9 of 10 images have no label"):
        assert len(read_labels(write_video_folder(tmp_path, "v", points))) == 1
    for nothing in (write_video_folder(tmp_path, "v", points * np.nan), listing_images(file)):
        with pytest.raises(InputError, match="not one landmark is labelled"):
            read_labels(nothing)


@pytest.mark.parametrize(
    ("name", "message"), [("notes.txt", "not a file of labels"), ("cam1.mp4", "this is a video")]
)
def test_files_of_other_kinds(tmp_path, name, message):
    (tmp_path / name).write_text("Fed the moths.\n")
    with pytest.raises(InputError, match=message):
        read_labels(tmp_path / name)


def test_labels_that_lost_their_images_names_are_not_taken_for_predictions(tmp_path):
    with pytest.raises(InputError, match="line 4: this row does not name its image"):
        read_labels(listing_images(tmp_path / "x.csv", "", ""))
