import cv2
import numpy as np
import pytest
import tifffile

from tests.video.clips import cut, numbered, numbers_in
from wingtrace.core.errors import InputError
from wingtrace.video.reader import open_video


def save(path, image):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(cv2.imencode(path.suffix, image)[1].tobytes())
    return path


def fill(folder, numbers, suffix=".png"):
    return [save(folder / f"cam2_{number}{suffix}", numbered(number)) for number in numbers]


@pytest.mark.parametrize("suffix", [".png", ".JPG", ".tif", ".bmp", ".pgm"])
def test_images_come_in_natural_order_without_the_clutter(tmp_path, suffix):
    folder = tmp_path / "Fledermäuse 蛾"
    fill(folder, range(12), suffix)
    for name in (f"._cam2_3{suffix}", "Thumbs.db", "notes.txt", ".DS_Store"):
        (folder / name).write_bytes(b"clutter")
    (folder / "old.png").mkdir()
    video = open_video(folder)
    assert numbers_in(video.frames()) == list(range(12))
    assert (video.fps, video.timestamps, video.warnings) == (None, None, [])
    assert open_video(folder, fps=80).fps == 80


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_depth_and_colour_are_kept(tmp_path, rng, suffix):
    deep = rng.integers(0, 65536, (10, 14), dtype=np.uint16)
    color = rng.integers(0, 256, (10, 14, 4), dtype=np.uint8)
    color[..., 3] = 255
    for name, image, expected in [("deep", deep, deep), ("color", color, color[..., :3])]:
        video = open_video(save(tmp_path / name / f"0{suffix}", image).parent)
        assert np.array_equal(video.frame(0, color=True), expected)
        assert (video.frame(0).shape, video.dtype) == ((10, 14), image.dtype)


def test_a_missing_number_is_a_dropped_frame(tmp_path):  # pitfall 12
    fill(tmp_path, [7, 8, 9, 11, 12, 13])
    video = open_video(tmp_path)
    assert video.ticks.tolist() == [0, 1, 2, 4, 5, 6]
    assert video.warnings == [f"{tmp_path} has 1 dropped frame: 1 after frame 2."]


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_a_corrupt_image_is_a_cut_at_the_end_and_damage_before_it(tmp_path, capfd, suffix):
    files = fill(tmp_path, range(6), suffix)
    for file in (files[2], files[5]):
        cut(file, file.stat().st_size // 2)
    video = open_video(tmp_path)
    assert numbers_in(video.frames()) == [0, 1, 1, 3, 4]
    assert "6 frames were expected and 5 were found" in video.warnings[0]
    assert "damaged at frame 2." in video.warnings[1]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("odd", [np.zeros((10, 10), np.uint8), np.zeros((48, 64), np.uint16)])
def test_a_frame_of_another_size_or_depth_is_named(tmp_path, odd):
    save(fill(tmp_path, range(4))[2], odd)
    with pytest.raises(InputError, match=r"cam2_2\.png: .* but cam2_0\.png is 64 x 48 uint8"):
        list(open_video(tmp_path).frames())


def test_a_stray_image_is_pointed_out(tmp_path):
    fill(tmp_path, range(4))
    save(tmp_path / "background.png", numbered(0))
    assert "count as frames: background.png." in open_video(tmp_path).warnings[0]


def test_folders_without_single_images_are_refused(tmp_path):
    with pytest.raises(InputError, match="no images"):
        open_video(tmp_path)
    tifffile.imwrite(tmp_path / "stack.tif", np.zeros((5, 8, 8), np.uint8))
    with pytest.raises(InputError, match=r"stack\.tif: this is a stack"):
        open_video(tmp_path)


@pytest.mark.parametrize("dtype", ["uint8", ">u2", "float32", "bool"])
def test_an_array_is_a_video(dtype):
    frames = np.zeros((5, 8, 12), dtype)
    frames[np.arange(5), 2, np.arange(5)] = 1
    video = open_video(open_video(frames, fps=50, rotate=90), rotate=90)
    assert (len(video), video.size, video.fps) == (5, (12, 8), 50)
    np.testing.assert_array_equal(video[::2] > video[0][0, 0], frames[::2, ::-1, ::-1] > 0)
    np.testing.assert_array_equal(video[-1], list(video)[4])


@pytest.mark.parametrize("shape", [(8, 12), (8, 12, 3), (0, 8, 12), (2, 3, 8, 12)])
def test_an_array_of_another_shape_is_no_video(shape):
    with pytest.raises(InputError, match="is no video"):
        open_video(np.zeros(shape))
