import numpy as np
import pytest

from tests.video.camera_files import write_cine, write_flir, write_mraw, write_norpix
from tests.video.clips import cut, numbered, numbers_in
from wingtrace.core.errors import InputError
from wingtrace.video.reader import open_video

WRITERS = {"a.cine": write_cine, "a.mraw": write_mraw, "a.seq": write_norpix, "b.seq": write_flir}


def noise(rng, bits=16, channels=()):
    return rng.integers(0, 2**bits, (9, 12, 16, *channels), np.uint8 if bits == 8 else np.uint16)


@pytest.mark.parametrize(
    ("name", "bits", "options"),
    [
        *[("a.cine", bits, {"bits": bits}) for bits in (8, 10, 12, 16)],
        *[("a.mraw", bits, {"bits": bits}) for bits in (8, 12, 16)],
        ("a.seq", 8, {"version": 3}),
        ("a.seq", 16, {"padding": 120}),
        ("b.seq", 16, {"order": "<"}),
        ("b.seq", 16, {"order": ">"}),
    ],
)
def test_stored_values_come_back(tmp_path, rng, name, bits, options):
    frames = noise(rng, bits)
    video = open_video(WRITERS[name](tmp_path / name, frames, **options))
    assert np.array_equal(list(video.frames()), frames)
    assert np.array_equal(video.frame(4, color=True), frames[4])
    assert (video.dtype, video.size, video.fps, video.warnings) == (frames.dtype, (16, 12), 1e3, [])


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_keeps_its_whole_frames(tmp_path, rng, name):
    frames = noise(rng)
    video = open_video(cut(WRITERS[name](tmp_path / name, frames), -100))
    assert np.array_equal(list(video.frames()), frames[:8])
    assert len(video) == len(video.ticks) == 8
    found = "8 whole frames" if name == "b.seq" else "9 frames were expected and 8"
    assert video.warnings == [f"{video.path} is cut short: {found} were found."]


@pytest.mark.parametrize("write", [write_cine, write_norpix, write_flir])
def test_stamps_locate_dropped_frames_whatever_the_extension(tmp_path, rng, write):  # pitfall 12
    ticks = [0, 1, 2, 3, 6, 7, 8, 9, 10]
    video = open_video(write(tmp_path / "a.dat", noise(rng), ticks=ticks))
    assert (video.ticks.tolist(), video.fps) == (ticks, 1000)
    assert video.warnings == [f"{video.path} has 2 dropped frames: 2 after frame 3."]


def test_saving_every_tenth_frame_lowers_the_rate(tmp_path, rng):
    cine = open_video(write_cine(tmp_path / "a.cine", noise(rng), ticks=range(0, 90, 10)))
    mraw = open_video(write_mraw(tmp_path / "a.mraw", noise(rng), step=10))
    for video in (cine, mraw):
        assert (video.fps, video.ticks.tolist()) == (pytest.approx(100), list(range(9)))
        assert "taken as the file's rate" in video.warnings[0]


def test_colour_comes_as_bgr(tmp_path, rng):
    frames = noise(rng, 8, [3])
    for path in (
        write_cine(tmp_path / "a.cine", frames, bits=24),
        write_mraw(tmp_path / "a.mraw", frames[..., ::-1], bits=24),
        write_norpix(tmp_path / "a.seq", frames),
    ):
        video = open_video(path)
        assert np.array_equal(video.frame(2, color=True), frames[2])
        assert np.abs(video.frame(2) - frames[2] @ [0.114, 0.587, 0.299]).max() < 0.6


@pytest.mark.parametrize(("code", "tile"), [(3, [[90, 200], [30, 90]]), (4, [[30, 90], [90, 200]])])
def test_a_bayer_cine_is_demosaiced(tmp_path, code, tile):
    frames = np.tile(np.array(tile, np.uint8), (2, 6, 8))
    video = open_video(write_cine(tmp_path / "a.cine", frames, bits=8, mosaic=code))
    assert (video.frame(0, color=True) == (200, 90, 30)).all()
    assert (video.frame(0) == 85).all()


@pytest.mark.parametrize(("version", "padding"), [(3, 0), (3, 8), (5, 0)])
def test_jpeg_norpix(tmp_path, version, padding):
    frames = np.array([numbered(number) for number in range(9)])
    path = write_norpix(tmp_path / "a.seq", frames, version=version, jpeg=True, padding=padding)
    video = open_video(path)
    assert (numbers_in(video.frames()), video.warnings) == (list(range(9)), [])
    assert numbers_in(open_video(cut(path, -100)).frames()) == list(range(8))


def test_either_photron_file_may_be_named(tmp_path, rng):
    frames = noise(rng)
    write_mraw(tmp_path / "take.1.mraw", frames)
    assert np.array_equal(open_video(tmp_path / "take.1.cih").frame(8), frames[8])
    (tmp_path / "take.1.mraw").unlink()
    with pytest.raises(InputError, match=r"no take\.1\.mraw beside it"):
        open_video(tmp_path / "take.1.cih")


@pytest.mark.parametrize(("name", "place", "value"), [("a.cine", 4, 1), ("a.seq", 620, 8)])
def test_an_unknown_compression_is_refused(tmp_path, rng, name, place, value):
    data = bytearray(WRITERS[name](tmp_path / name, noise(rng)).read_bytes())
    data[place] = value
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=r"compress.*cannot be read"):
        open_video(tmp_path / name)
