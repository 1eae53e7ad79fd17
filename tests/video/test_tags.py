import av
import numpy as np

from wingtrace.video.reader import open_video
from wingtrace.video.sound import read_sound


def test_tags_that_are_not_utf8_do_not_matter(tmp_path):
    with av.open(path := tmp_path / "tagged.mp4", "w") as file:
        file.metadata["title"] = "cam?ra"
        stream = file.add_stream("mpeg4", 25)
        stream.width = stream.height = 32
        file.mux(stream.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32), np.uint8), "gray")))
        file.mux(stream.encode(None))
    assert b"cam?ra" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"cam?ra", b"cam\xe9ra"))
    with open_video(path) as video:
        assert video.frame(0).shape == (32, 32)
    assert read_sound(path, 8000, 1) is None
