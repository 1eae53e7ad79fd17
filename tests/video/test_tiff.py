import struct

import cv2
import numpy as np
import pytest
import tifffile

from tests.video.clips import cut, numbered, numbers_in, packed
from wingtrace.core.errors import InputError
from wingtrace.video.reader import open_video

IMAGEJ = {"imagej": True, "metadata": {"axes": "TYX", "finterval": 0.002}}
OME = {"ome": True, "metadata": {"axes": "TYX", "TimeIncrement": 2, "TimeIncrementUnit": "ms"}}
LAYOUTS = {
    "plain": {"metadata": None},
    "shaped": {},
    "big": {"bigtiff": True, "byteorder": ">"},
    "deflate": {"compression": "zlib", "predictor": True, "tile": (16, 16)},
    "imagej": IMAGEJ,
    "imagej beyond 4 GB": {**IMAGEJ, "truncate": True, "byteorder": ">"},
    "ome": OME,
}


@pytest.fixture
def frames(rng):
    return rng.integers(0, 65536, (7, 32, 48), dtype=np.uint16)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stack.tif"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_stacks_keep_their_values(path, frames, layout):
    tifffile.imwrite(path, frames, **LAYOUTS[layout])
    with open_video(path) as video:
        assert np.array_equal(list(video.frames()), frames)
        assert (video.dtype, video.warnings) == (np.uint16, [])
        assert video.fps == (500 if layout.startswith(("imagej", "ome")) else None)
        late = video.frames(5)
    assert np.array_equal(list(late), frames[5:])


@pytest.mark.parametrize("layout", ["shaped", "deflate", "imagej", "imagej beyond 4 GB"])
def test_a_cut_stack_keeps_its_whole_frames(path, frames, capfd, layout):
    tifffile.imwrite(path, frames, **LAYOUTS[layout])
    with open_video(cut(path, int(path.stat().st_size * 4.4 / 7))) as video:
        assert np.array_equal(list(video.frames()), frames[:4])
        assert "7 frames were expected and 4 were found" in video.warnings[0]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", ["deep", "color", "float"])
def test_lzw_needs_no_further_package(path, frames, kind):
    color = (frames >> 8).astype(np.uint8).reshape(7, 32, 16, 3)
    stored = {"deep": frames, "color": color, "float": frames.astype(np.float32)}[kind]
    cv2.imwritemulti(str(path), list(stored), [cv2.IMWRITE_TIFF_COMPRESSION, 5])
    with open_video(path) as video:
        read = np.array(list(video.frames(color=True)))
        if kind == "float":
            assert np.abs(np.interp(read, (0, 65535), video.levels) - stored).max() < 2
        else:
            assert np.array_equal(read, stored)
    with open_video(cut(path, path.stat().st_size // 2)) as video:
        assert "is cut short: 3 whole frames" in video.warnings[0]


def test_jpeg_pages(path):
    options = [cv2.IMWRITE_TIFF_COMPRESSION, 7, cv2.IMWRITE_TIFF_ROWSPERSTRIP, 16]
    cv2.imwritemulti(str(path), [numbered(number) for number in range(5)], options)
    with open_video(path) as video:
        assert numbers_in(video.frames()) == list(range(5))


def test_packed_12_bit_pages_keep_their_values(path, frames):
    values = frames[0] >> 4
    data = packed(values, 12)
    tags = {256: 48, 257: 32, 258: 12, 259: 1, 262: 1, 273: 8, 277: 1, 278: 32, 279: len(data)}
    entries = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
    header = b"II*\0" + struct.pack("<I", 8 + len(data))
    path.write_bytes(header + data + struct.pack("<H", len(tags)) + entries + bytes(4))
    with open_video(path) as video:
        assert np.array_equal(video.frame(0), values)


@pytest.mark.parametrize("planar", [False, True])
def test_rgb_becomes_bgr(path, rng, planar):
    rgb = rng.integers(0, 256, (5, 8, 10, 3), dtype=np.uint8)
    stored, config = (np.moveaxis(rgb, 3, 1), "separate") if planar else (rgb, "contig")
    tifffile.imwrite(path, stored, photometric="rgb", planarconfig=config)
    with open_video(path) as video:
        assert np.array_equal(list(video.frames(color=True)), rgb[..., ::-1])


def test_floats_share_one_scale_and_clipping_is_reported(path):
    frames = np.tile(np.array([20, 30], np.float32), (40, 2, 3))
    frames[1, 0, :3] = 35, 99, np.nan
    tifffile.imwrite(path, frames)
    with open_video(path) as video:
        assert (video.dtype, video.levels) == (np.uint16, (10, 40))
        assert (video.frame(39)[0, :2].tolist(), video.warnings) == ([21845, 43690], [])
        assert video.frame(1)[0, :4].tolist() == [54612, 65535, 0, 43690]
        assert "outside 10 to 40" in video.warnings[0]


def test_signed_values_are_shifted(path):
    tifffile.imwrite(path, np.array([[-32768, -1, 32767]], np.int16))
    with open_video(path) as video:
        assert video.frame(0).tolist() == [[0, 32767, 65535]]


def test_thumbnails_are_not_frames(path, frames):
    with tifffile.TiffWriter(path) as file:
        for frame in frames:
            file.write(frame, metadata=None)
            file.write(frame[::4, ::4], subfiletype=1, metadata=None)
    with open_video(path) as video:
        assert np.array_equal(list(video.frames()), frames)


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_channels_are_not_passed_off_as_frames(path, flavour):
    stack = np.zeros((5, 2, 8, 8), np.uint8)
    tifffile.imwrite(path, stack, metadata={"axes": "TCYX"}, **{flavour: True})
    with pytest.raises(InputError, match="several channels"):
        open_video(path)
