import os

import av
import numpy as np
import pytest

from tests.video.clips import numbered, numbers_in, read_with_opencv
from wingtrace.core.errors import InputError
from wingtrace.video.reader import open_video
from wingtrace.video.writer import write_video


@pytest.mark.parametrize("fps", [131.5, 30000 / 1001, 79.987, 0.25, 30000])
def test_frames_and_rate_survive(tmp_path, fps):
    assert write_video(tmp_path / "a.mp4", map(numbered, range(20)), fps) == 20
    video = open_video(tmp_path / "a.mp4")
    assert numbers_in(video.frames()) == numbers_in(read_with_opencv(video.path)) == [*range(20)]
    assert (video.fps, video.warnings) == (pytest.approx(fps, rel=1e-7), [])


def test_grey_keeps_its_range_for_us_and_for_a_player(tmp_path):
    ramp = np.tile(np.arange(256, dtype=np.uint8), (32, 1))
    write_video(tmp_path / "a.mp4", [ramp], 25, crf=1)
    assert np.abs(open_video(tmp_path / "a.mp4").frame(0).astype(int) - ramp).max() <= 1
    assert np.abs(next(read_with_opencv(tmp_path / "a.mp4"))[..., 1].astype(int) - ramp).max() <= 2


def test_colour_survives_and_odd_sizes_are_padded(tmp_path):
    image = np.full((33, 47, 3), (220, 120, 10), np.uint8)
    write_video(tmp_path / "a.mp4", [image], 25)
    ours = open_video(tmp_path / "a.mp4").frame(0, color=True)
    for read in (ours, next(read_with_opencv(tmp_path / "a.mp4"))):
        assert read.shape == (34, 48, 3)
        assert np.abs(read.astype(int) - image[0, 0]).max() <= 4


def test_the_file_suits_a_browser(tmp_path):
    write_video(tmp_path / "a.mp4", map(numbered, range(5)), 25)
    data = (tmp_path / "a.mp4").read_bytes()
    assert data.index(b"moov") < data.index(b"mdat")
    with av.open(str(tmp_path / "a.mp4")) as container:
        codec = container.streams.video[0].codec_context
        assert (codec.name, codec.profile, codec.pix_fmt) == ("h264", "High", "yuvj420p")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cores cannot be limited here")
def test_the_bytes_do_not_depend_on_the_cores(tmp_path):
    frames = [np.tile(numbered(number), (6, 4)) for number in range(30)]
    write_video(tmp_path / "all.mp4", frames, 25)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        write_video(tmp_path / "one.mp4", frames, 25)
    finally:
        os.sched_setaffinity(0, cores)
    assert (tmp_path / "all.mp4").read_bytes() == (tmp_path / "one.mp4").read_bytes()


def test_a_failure_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="frame 40 is uint8"):
        write_video(tmp_path / "a.mp4", [*map(numbered, range(40)), numbered(0)[:8]], 25)
    with pytest.raises(InputError, match="no frames"):
        write_video(tmp_path / "a.mp4", [], 25)
    assert list(tmp_path.iterdir()) == []
