import numpy as np
import pytest

from wingtrace.calib.timing.clock import Timing
from wingtrace.video.reader import open_video
from wingtrace.video.writer import write_video
from wingtrace.viewer.frames import CameraFrames

COUNT, WIDTH, HEIGHT = 300, 64, 48


@pytest.mark.parametrize(("room", "starts"), [(COUNT, [250, 0]), (108, [250, 150, 50, 0])])
def test_stepping_back_restarts_the_decoder_as_seldom_as_memory_allows(tmp_path, room, starts):
    ramp = np.tile(np.arange(WIDTH + COUNT) // 2, (HEIGHT, 1)).astype(np.uint8)
    panning = (ramp[:, at : at + WIDTH] for at in range(COUNT))
    write_video(tmp_path / "a.mp4", panning, 30, preset="ultrafast")  # which looks for no cuts
    with open_video(tmp_path / "a.mp4") as video:
        assert [video.key_frame_for(frame) for frame in (0, 249, 250, 299)] == [0, 0, 250, 250]
        frames, asked, read = list(video.frames()), [], video.frame
        pictures = CameraFrames("a", video.size, Timing(), video, room * WIDTH * HEIGHT)
        video.frame = lambda index, color: asked.append(index) or read(index, color)
        for index in reversed(range(COUNT)):
            assert np.array_equal(pictures.image(index), frames[index])
    assert np.array(asked[1:])[np.diff(asked) != 1].tolist() == starts
