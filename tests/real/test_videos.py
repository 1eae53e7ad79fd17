import zlib
from itertools import islice

import cv2
import numpy as np
import pytest

from tests.video.clips import read_with_opencv
from wingtrace.video.reader import open_video

# Each checksum is that of the pixels as another library reads them; docs/video.md names it.
SAMPLES = [
    ("pims/cine_781.cine", (15, 256, 256), 9003.2, 3222572168),
    ("pims/cine_legacy.cine", (97, 128, 128), 35087, 3058311042),
    ("pycine/chart1.cine", (1, 1080, 2048), 25, 3568052106),
    ("pyMRAW/ball_12bit.mraw", (15, 384, 384), 30000, 2497420168),
    ("pyMRAW/beam.cihx", (4, 80, 1024), 20, 997628797),
    ("pims/sample_norpix6.seq", (6, 32, 36), 29.524, 307513394),
    ("pims/stuck.tif", (5, 512, 512), None, 4206568943),
    ("flirpy/example_radiometric.tiff", (1, 512, 640), None, 3748747573),
    ("Thermimage/SampleSEQ.seq", (2, 480, 640), 0.25208, 3216595667),
    ("Thermimage/SampleCSQ.csq", (8, 768, 1024), 30, 1784748330),
]


@pytest.mark.parametrize(("name", "shape", "fps", "checksum"), SAMPLES)
def test_camera_files_read_as_in_other_libraries(data, name, shape, fps, checksum):
    with open_video(data / "camera-formats" / name) as video:
        frames = np.array(list(video.frames()))
    assert (frames.shape, zlib.crc32(frames.tobytes())) == (shape, checksum)
    assert (len(video), *video.size[::-1]) == shape
    assert video.fps == (fps and pytest.approx(fps, rel=1e-4))
    assert video.ticks.tolist() == list(range(len(video)))
    assert all("taken as the file's rate" in warning for warning in video.warnings)


@pytest.mark.parametrize(
    ("name", "whole"),
    [("pims/cine_legacy.cine", 48), ("Thermimage/SampleCSQ.csq", 3), ("pims/stuck.tif", 2)],
)
def test_half_a_camera_file_gives_its_first_frames(data, tmp_path, name, whole):
    source = data / "camera-formats" / name
    (tmp_path / source.name).write_bytes(source.read_bytes()[: source.stat().st_size // 2])
    with open_video(tmp_path / source.name) as video, open_video(source) as original:
        assert np.array_equal(list(video.frames()), list(original.frames(0, whole)))
        assert "is cut short" in video.warnings[0]


@pytest.mark.parametrize(
    "name",
    [
        "bats-ushichka-3view/tracked_videos/tracked_2018-07-28_P00_97000_1-75.mp4",
        "board-caliscope/cam_1.mp4",
        "lp-mirror-mouse/videos/test_vid.mp4",
    ],
)
def test_movies_match_another_decoder_frame_for_frame(data, name):  # pitfalls 10 and 11
    with open_video(data / name) as video:
        pairs = zip(video.frames(color=True), read_with_opencv(video.path), strict=True)
        errors = [cv2.norm(ours, theirs, cv2.NORM_L1) / ours.size for ours, theirs in pairs]
        assert (len(errors), video.warnings) == (len(video), [])
        assert max(errors) < 0.01
        late = len(video) - 3
        for index, streamed in reversed(list(islice(enumerate(video.frames()), 5, None, late - 5))):
            assert np.array_equal(video.frame(index), streamed)
