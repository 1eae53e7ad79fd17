import wave

import numpy as np
import pytest

from tests.video.clips import cut, encode, number_in, numbers_in, packet_spans
from wingtrace.core.errors import InputError
from wingtrace.video.reader import open_video

FASTSTART = {"muxer": {"movflags": "faststart"}}
MJPEG = {"codec": "mjpeg", "layout": "yuvj420p"}


def wipe(path, packets):
    data = bytearray(path.read_bytes())
    for start, size in np.array(packet_spans(path))[packets]:
        data[start : start + size] = bytes(size)
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("packet", [37, 38, 39, 40])
@pytest.mark.parametrize(
    ("name", "kind", "expected"),
    [
        ("a.mp4", FASTSTART, "60 frames were expected and {} were found"),
        ("a.mkv", {}, "60 frames were expected and {} were found"),
        ("a.avi", {}, "60 frames were expected and {} were found"),
        ("a.avi", MJPEG, "60 frames were expected and {} were found"),
        ("a.ts", {}, "{} whole frames were found"),
    ],
)
def test_a_cut_video_keeps_what_can_be_read(tmp_path, capfd, name, kind, expected, packet):
    path = encode(tmp_path / name, range(60), **kind)
    start, size = packet_spans(path)[packet]
    video = open_video(cut(path, start + size // 2))
    assert packet - 4 <= len(video) <= packet
    assert numbers_in(video.frames()) == list(range(len(video)))
    assert number_in(video.frame(len(video) - 1)) == len(video) - 1
    assert video.warnings == [f"{path} is cut short: {expected.format(len(video))}."]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("packet", [1, 14, 24, 27])
@pytest.mark.parametrize(("name", "kind"), [("a.mp4", {}), ("a.avi", MJPEG), ("a.avi", {})])
def test_damage_does_not_shift_later_frames(tmp_path, name, kind, packet):
    video = open_video(wipe(encode(tmp_path / name, range(60), **kind), [packet]))
    numbers = numbers_in(video.frames())
    assert numbers[36:] == list(range(36, 60))
    assert numbers_in(map(video.frame, [50, 36])) == [50, 36]
    assert any("damage" in warning for warning in video.warnings)


def test_a_lost_first_key_frame_does_not_shift_later_frames(tmp_path):
    video = open_video(wipe(encode(tmp_path / "a.mp4", range(30)), [0]))
    assert numbers_in(video.frames()) == [12] * 12 + list(range(12, 30))
    assert "is damaged at frame 0-11." in video.warnings[0]


@pytest.mark.parametrize("has_index", [True, False])
def test_an_avi_that_lost_a_chunk_header_does_not_shift_silently(tmp_path, has_index):
    path = encode(tmp_path / "a.avi", range(30), **MJPEG)
    data = bytearray(path.read_bytes())
    start = packet_spans(path)[10][0]
    data[start - 8 : start] = bytes(8)
    path.write_bytes(data if has_index else data.replace(b"idx1", b"JUNK"))
    video = open_video(path)
    if has_index:
        assert numbers_in(video.frames()) == list(range(30))
        assert number_in(video.frame(25)) == 25
    else:
        assert "states 30 frames, but 29 were found" in video.warnings[0]


def test_a_file_that_disappears_is_named(tmp_path):
    video = open_video(encode(tmp_path / "a.mp4", range(3)))
    video.path.unlink()
    with pytest.raises(InputError, match="can no longer be read"):
        next(video.frames())


def test_a_lost_frame_repeats_the_one_before_it(tmp_path):
    video = open_video(wipe(encode(tmp_path / "a.avi", range(30), **MJPEG), [20, 21, 25]))
    assert numbers_in(video.frames(20, 27)) == [19, 19, 22, 23, 24, 24, 26]
    (warning,) = video.warnings
    assert "is damaged at frame 20-21 and 25." in warning


def test_an_undecodable_end_stops_the_stream_early(tmp_path):
    video = open_video(wipe(encode(tmp_path / "a.mp4", range(60)), slice(48, None)))
    assert numbers_in(video.frames()) == list(range(48))
    assert "60 frames were expected, but decoding stops before frame 48" in video.warnings[0]
    with pytest.raises(InputError, match="frame 55 cannot be decoded"):
        video.frame(55)
    assert number_in(video.frame(30)) == 30


def test_an_mp4_cut_before_its_index_says_so(tmp_path):
    with pytest.raises(InputError, match=r"(?s)a\.mp4: .*no usable index.*Copy it again"):
        open_video(cut(encode(tmp_path / "a.mp4", range(30)), 2000))


def test_an_mp4_cut_inside_its_first_frame_says_so(tmp_path):
    path = encode(tmp_path / "a.mp4", range(30), **FASTSTART)
    with pytest.raises(InputError, match="not one whole frame"):
        open_video(cut(path, packet_spans(path)[0][0] + 20))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mp4", b"", "empty"),
        ("a.avi", b"frame,x,y\n" * 50, "not a video"),
        ("a.txt", b"some notes\n" * 500, "video"),
        ("a.cine", b"CI\x2c\0\0\0", "header"),
        ("a.seq", b"\xed\xfe\0\0" + bytes(50), "header"),
        ("a.seq", b"FFF\0" + bytes(50), "not one whole frame"),
        ("a.tif", b"II*\0\x08\0\0\0\xff", "header"),
        ("a.mraw", bytes(50), "no a.cihx or a.cih beside it"),
    ],
)
def test_a_file_that_is_no_video_is_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause) as caught:
        open_video(tmp_path / name)
    assert caught.value.file == tmp_path / name
    assert caught.value.remedy


def test_sound_alone_is_no_video(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "w") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(1600))
    with pytest.raises(InputError, match="no video in it"):
        open_video(tmp_path / "a.wav")


def test_bad_requests_are_refused(tmp_path):
    path = encode(tmp_path / "a.mp4", range(3))
    with pytest.raises(InputError, match="no such file"):
        open_video(tmp_path / "b.mp4")
    with pytest.raises(InputError, match="`fps` is 0"):
        open_video(path, fps=0)
    with pytest.raises(InputError, match="45 degrees"):
        open_video(path, rotate=45)
    for index in (-1, 3):
        with pytest.raises(IndexError, match="frames 0 to 2"):
            open_video(path).frame(index)
