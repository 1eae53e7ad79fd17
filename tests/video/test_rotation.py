import struct

import cv2
import numpy as np
import pytest
import tifffile

from tests.video.camera_files import write_cine, write_flir, write_mraw, write_norpix
from tests.video.clips import encode, numbered, read_with_opencv
from wingtrace.video.reader import open_video

TURNS = [0, 90, 180, 270]
FRAMES = np.array([numbered(number) for number in (1, 2, 3)])
# What each EXIF or TIFF orientation asks for, and the clockwise turn in that.
UPRIGHT = {
    1: (lambda image: image, 0),
    2: (np.fliplr, 0),
    3: (lambda image: image[::-1, ::-1], 180),
    4: (np.flipud, 180),
    5: (np.transpose, 270),
    6: (lambda image: image[::-1].T, 90),
    7: (lambda image: image[::-1, ::-1].T, 90),
    8: (lambda image: image.T[::-1], 270),
}


def clockwise(image, degrees):
    return np.rot90(image, -degrees // 90)


@pytest.mark.parametrize("degrees", TURNS)
def test_rotate_turns_every_format(tmp_path, degrees):  # pitfall 14
    (tmp_path / "folder").mkdir()
    cv2.imwrite(str(tmp_path / "folder" / "0.png"), FRAMES[0])
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, photometric="minisblack")
    for path in (
        encode(tmp_path / "a.mkv", [1, 2, 3], "ffv1", layout="gray"),
        tmp_path / "folder",
        tmp_path / "a.tif",
        write_cine(tmp_path / "a.cine", FRAMES, bits=8),
        write_mraw(tmp_path / "a.mraw", FRAMES, bits=8),
        write_norpix(tmp_path / "a.seq", FRAMES),
        write_flir(tmp_path / "b.seq", FRAMES),
    ):
        expected = clockwise(FRAMES[0], degrees)
        with open_video(path, rotate=degrees) as video:
            assert (video.size, video.rotation) == (expected.shape[::-1], degrees)
            for image in (video.frame(0), next(video.frames()), video.spread(1)[0]):
                assert np.array_equal(image, expected)
                assert image.flags.c_contiguous


@pytest.mark.parametrize("degrees", TURNS)
def test_a_movie_is_turned_as_another_decoder_turns_it(tmp_path, degrees):  # pitfall 14
    path = encode(tmp_path / "a.mov", range(3), turn=(-degrees, False))
    video = open_video(path)
    theirs = next(read_with_opencv(path))
    assert (video.rotation, video.size) == (degrees, theirs.shape[1::-1])
    assert np.abs(video.frame(0, color=True).astype(int) - theirs).max() <= 3
    more = open_video(path, rotate=270)
    assert more.rotation == (degrees + 270) % 360
    assert np.array_equal(more.frame(1), clockwise(video.frame(1), 270))


@pytest.mark.parametrize("degrees", TURNS)
def test_a_mirrored_movie_is_not_mistaken_for_a_turned_one(tmp_path, degrees):
    plain = open_video(encode(tmp_path / "a.mov", range(3))).frame(1)
    video = open_video(encode(tmp_path / "b.mov", range(3), turn=(-degrees, True)))
    assert np.array_equal(video.frame(1), np.fliplr(clockwise(plain, degrees)))


@pytest.mark.parametrize("degrees", TURNS)
@pytest.mark.parametrize("flips", [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_a_cine_is_flipped_and_then_turned(tmp_path, degrees, flips):  # pitfall 14
    path = write_cine(tmp_path / "a.cine", FRAMES, bits=8, flips=flips, rotate=-degrees)
    flipped = FRAMES[0, :: -1 if flips[1] else 1, :: -1 if flips[0] else 1]
    assert np.array_equal(open_video(path).frame(0), clockwise(flipped, degrees))


@pytest.mark.parametrize("orientation", UPRIGHT)
def test_images_follow_their_orientation_tag(tmp_path, orientation):  # pitfall 14
    upright, degrees = UPRIGHT[orientation]
    jpeg = cv2.imencode(".jpg", FRAMES[0])[1]
    exif = b"Exif\0\0MM\0*" + struct.pack(">IHHHIH6x", 8, 1, 274, 3, 1, orientation)
    segment = b"\xff\xe1" + struct.pack(">H", len(exif) + 2) + exif
    for name in ("jpeg", "tiff"):
        (tmp_path / name).mkdir()
    (tmp_path / "jpeg/0.jpg").write_bytes(jpeg[:2].tobytes() + segment + jpeg[2:].tobytes())
    stored = cv2.imdecode(jpeg, cv2.IMREAD_UNCHANGED)
    tifffile.imwrite(tmp_path / "tiff/0.tif", stored, extratags=[(274, "H", 1, orientation)])
    for name in ("jpeg", "jpeg/0.jpg", "tiff", "tiff/0.tif"):
        with open_video(tmp_path / name) as video:
            assert np.array_equal(video.frame(0), upright(stored))
            assert (video.rotation, video.size) == (degrees, upright(stored).shape[::-1])
