from concurrent.futures import ThreadPoolExecutor

import av
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.video.clips import (
    B_FRAMES,
    encode,
    field_coded_h264,
    number_in,
    numbers_in,
    read_with_opencv,
    remux,
)
from wingtrace.video.packets import Demuxer
from wingtrace.video.reader import open_video
from wingtrace.video.writer import write_video

COUNT = 62
OPEN_GOP = {"x264": B_FRAMES + ":open-gop=1"}
MPEG = {"options": {"bf": "2", "g": "12"}}
KINDS = {
    "b-frames.mp4": {},
    "b-frames.mov": {},
    "b-frames.mkv": {},
    "b-frames.avi": {},
    "b-frames.ts": {},
    "b-frames.h264": {},
    "b-frames.flv": {},
    "open.mp4": OPEN_GOP,
    "open.avi": OPEN_GOP,
    "open.ts": OPEN_GOP,
    "open.h264": OPEN_GOP,
    "plain.h264": {"x264": "keyint=12:bframes=0"},
    "one-key.mp4": {"x264": "keyint=999:scenecut=0"},
    "refresh.mp4": {"x264": "keyint=12:intra-refresh=1:bframes=0"},
    "interlaced.mts": {"x264": B_FRAMES + ":interlaced=1"},
    "fragments.mp4": {"muxer": {"movflags": "frag_keyframe+empty_moov"}},
    "hevc.mp4": {"codec": "libx265", "options": {"x265-params": "keyint=12:log-level=none"}},
    "vp9.webm": {"codec": "libvpx-vp9", "options": {"g": "12", "cpu-used": "8"}},
    "mpeg4.avi": {"codec": "mpeg4", **MPEG},
    "mpeg2.mpg": {"codec": "mpeg2video", **MPEG},
    "wmv.wmv": {"codec": "wmv2"},
    "mjpeg.avi": {"codec": "mjpeg", "layout": "yuvj420p"},
    "ffv1.mkv": {"codec": "ffv1", "layout": "gray", "options": {"g": "12"}},
    "raw.avi": {"codec": "rawvideo", "layout": "bgr24"},
}


@pytest.fixture(scope="module", params=KINDS)
def clip(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("clip") / request.param
    with open_video(encode(path, range(COUNT), **KINDS[request.param])) as video:
        yield video, list(video.frames())


def test_frames_carry_their_own_numbers(clip):  # pitfall 9
    video, frames = clip
    assert numbers_in(frames) == list(range(COUNT)) == video.ticks.tolist()
    assert (len(video), video.size, video.fps, video.warnings) == (COUNT, (64, 48), 25, [])
    assert all(frame.flags.c_contiguous and frame.shape == (48, 64) for frame in frames)


def test_another_decoder_sees_the_same_frames(clip):  # pitfall 10
    video, frames = clip
    assert numbers_in(read_with_opencv(video.path)) == numbers_in(frames)


@settings(max_examples=4)
@given(indices=st.lists(st.integers(0, COUNT - 1), min_size=4, max_size=8))
def test_random_access_equals_streaming(clip, indices):  # pitfall 11
    video, frames = clip
    for index in indices:
        assert np.array_equal(video.frame(index), frames[index])


def test_streaming_can_start_around_a_key_frame_and_at_the_end(clip):  # pitfall 11
    video, frames = clip
    for start in (35, 36, 37, COUNT - 1):
        assert np.array_equal(list(video.frames(start, start + 3)), frames[start : start + 3])
    assert video.warnings == []


def test_spread_covers_the_video(clip):
    video, frames = clip
    for count in (4, 20):
        images = video.spread(count)
        numbers = numbers_in(images)
        assert np.array_equal(images, [frames[number] for number in sorted(set(numbers))])
        assert len(numbers) == count
        assert numbers[0] < COUNT / 4 < COUNT * 3 / 4 < numbers[-1]
    assert len(video.spread(1000)) == COUNT


def test_spread_prefers_key_frames(tmp_path):
    assert numbers_in(open_video(encode(tmp_path / "a.mp4", range(58))).spread(3)) == [0, 24, 48]


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.avi", "a.ts", "a.h264"])
def test_a_jump_seeks_and_a_step_does_not(tmp_path, monkeypatch, name):
    video = open_video(encode(tmp_path / name, range(120)))
    calls = []
    for method in ("packets", "_open"):

        def recorded(*arguments, method=method, real=getattr(Demuxer, method)):  # noqa: B008
            calls.append(method)
            return real(*arguments)

        monkeypatch.setattr(Demuxer, method, recorded)
    wanted = [*range(80, 120, 3), 50]
    assert [number_in(video.frame(index)) for index in wanted] == wanted
    assert calls == ["_open", "packets", "packets"]


def test_iterators_are_independent_across_threads(tmp_path):
    video = open_video(encode(tmp_path / "a.mp4", range(COUNT)))
    with ThreadPoolExecutor(3) as pool:
        runs = [pool.submit(numbers_in, video.frames(start)) for start in (0, 20)]
        assert numbers_in(pool.map(video.frame, [50, 3, 31])) == [50, 3, 31]
    assert [run.result() for run in runs] == [list(range(COUNT)), list(range(20, COUNT))]


def test_an_edit_list_hides_the_frames_before_a_trim(tmp_path):  # pitfall 10
    def earlier(_, packet):
        packet.pts, packet.dts = (stamp - 5 * 512 for stamp in (packet.pts, packet.dts))
        return packet

    path = remux(encode(tmp_path / "a.mp4", range(40)), tmp_path / "trimmed.mp4", earlier)
    video = open_video(path)
    assert numbers_in(video.frames()) == numbers_in(read_with_opencv(path)) == list(range(5, 40))
    assert [number_in(video.frame(index)) for index in (30, 0, 7)] == [35, 5, 12]
    assert (len(video), video.warnings) == (35, [])


def test_an_avi_padded_with_empty_chunks_has_no_gaps(tmp_path):  # pitfall 10
    path = encode(tmp_path / "a.avi", range(0, 120, 4), fps=100, **KINDS["mjpeg.avi"])
    video = open_video(path)
    assert numbers_in(video.frames()) == list(range(0, 120, 4))
    assert (len(video), video.fps, video.warnings) == (30, 25, [])


def test_b_frames_with_made_up_timestamps_keep_their_order(tmp_path):  # pitfall 11
    def in_stored_order(number, packet):
        packet.pts = packet.dts = number * 512
        return packet

    source = encode(tmp_path / "a.mp4", range(COUNT), **OPEN_GOP)
    video = open_video(remux(source, tmp_path / "b.mp4", in_stored_order))
    assert numbers_in(video.frames()) == list(range(COUNT))
    assert numbers_in(map(video.frame, [47, 22, 61, 36])) == [47, 22, 61, 36]


@pytest.mark.parametrize("kind", [{}, OPEN_GOP])
def test_a_stream_joined_midway_starts_at_its_first_whole_frame(tmp_path, kind):
    source = encode(tmp_path / "a.ts", range(COUNT), **kind)
    video = open_video(remux(source, tmp_path / "b.ts", lambda n, p: p if n >= 5 else None))
    assert numbers_in(video.frames()) == list(range(12, COUNT))
    assert (len(video), number_in(video.frame(30))) == (COUNT - 12, 42)
    assert "cannot be decoded; frame 0 is the first" in video.warnings[0]


def test_joined_streams_whose_clock_restarts_keep_their_order(tmp_path):
    parts = [encode(tmp_path / "a.ts", range(n)).read_bytes() for n in (48, 36)]
    (tmp_path / "joined.ts").write_bytes(b"".join(parts))
    video = open_video(tmp_path / "joined.ts")
    assert numbers_in(video.frames()) == [*range(48), *range(36)]
    assert numbers_in(map(video.frame, [80, 30])) == [32, 30]
    assert "run backwards" in video.warnings[0]


def test_two_fields_in_two_packets_are_one_frame(tmp_path):  # pitfall 10
    values = list(range(20, 220, 10))
    (tmp_path / "fields.h264").write_bytes(field_coded_h264(values))
    video = open_video(tmp_path / "fields.h264")
    assert [frame.mean() for frame in video.frames()] == values
    assert (len(video), video.frame(13).mean(), video.warnings) == (20, values[13], [])
    assert video.fps is None  # the stream does not say


@pytest.mark.parametrize(
    ("name", "fps"),
    [("a.mp4", 79.987), ("a.mkv", 79.987), ("a.mkv", 131.5), ("a.mkv", 800), ("a.mkv", 2000)],
)
def test_rounded_timestamps_give_no_false_gaps(tmp_path, name, fps):  # pitfall 9
    video = open_video(encode(tmp_path / name, range(120), fps=fps))
    assert numbers_in(video.frames()) == video.ticks.tolist() == list(range(120))
    assert (video.fps, video.warnings) == (pytest.approx(fps, rel=1e-5), [])


@pytest.mark.parametrize(
    ("name", "fps", "kind"),
    [
        ("a.mp4", 79.987, {}),
        ("a.mkv", 131.5, {}),
        ("a.mkv", 800, {}),
        ("a.ts", 50, {}),
        ("a.avi", 100, KINDS["mjpeg.avi"]),
    ],
)
def test_dropped_frames_are_located(tmp_path, name, fps, kind):  # pitfall 12
    ticks = [tick for tick in range(90) if tick not in (17, 60, 61)]
    video = open_video(encode(tmp_path / name, ticks, fps=fps, **kind))
    assert numbers_in(video.frames()) == video.ticks.tolist() == ticks
    assert video.fps == pytest.approx(fps, rel=1e-5)
    assert video.timestamps == pytest.approx(np.array(ticks) / fps, abs=1e-3)
    assert video.warnings == [
        f"{video.path} has 3 dropped frames: 1 after frame 16 and 2 after frame 58."
    ]


def test_a_variable_rate_is_reported_and_still_exact(tmp_path, rng):  # pitfall 11
    stamps = np.cumsum(rng.integers(2, 9, 40)).tolist()
    video = open_video(encode(tmp_path / "a.mp4", stamps, fps=1000))
    assert video.ticks.tolist() == list(range(40))
    assert "variable frame rate" in video.warnings[0]
    assert numbers_in(map(video.frame, [33, 14])) == [stamps[33], stamps[14]]


def test_fps_overrides_the_container(tmp_path):
    video = open_video(encode(tmp_path / "a.mp4", [0, 1, 2, 3, 5, 6, 7]), fps=500)
    assert (video.fps, video.ticks.tolist()) == (500, [0, 1, 2, 3, 5, 6, 7])
    assert video.timestamps == pytest.approx(video.ticks / 500)


def lossless(path, codec, picture):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25)
        stream.width, stream.height = picture.width, picture.height
        stream.pix_fmt = picture.format.name
        container.mux([*stream.encode(picture), *stream.encode(None)])
    return open_video(path)


@pytest.mark.parametrize(
    ("layout", "codec", "bits"),
    [
        ("yuv420p", "ffv1", 8),
        ("yuv422p10le", "ffv1", 10),
        ("gray12le", "ffv1", 12),
        ("gray16le", "ffv1", 16),
        ("gbrp10le", "ffv1", 10),
        ("gray16be", "png", 16),
    ],
)
def test_grey_frames_are_the_stored_values(tmp_path, rng, layout, codec, bits):
    values = rng.integers(0, 2**bits, (18, 22)).astype(np.uint8 if bits == 8 else np.uint16)
    picture = av.VideoFrame(22, 18, layout)
    stored = values.dtype.newbyteorder(">" if layout.endswith("be") else "<")
    for plane in picture.planes:
        rows = np.frombuffer(plane, stored).reshape(plane.height, -1)
        rows[:, : plane.width] = values[: plane.height, : plane.width]
    video = lossless(tmp_path / ("a.mov" if codec == "png" else "a.mkv"), codec, picture)
    assert video.dtype == video.frame(0).dtype == values.dtype
    assert np.array_equal(video.frame(0), values)
    assert video.frame(0, color=True).ndim == (3 if bits == 8 else 2)


@pytest.mark.parametrize("layout", ["bgr24", "yuyv422", "uyvy422", "yuv444p"])
def test_colour_is_bgr(tmp_path, layout):
    image = np.full((16, 24, 3), (200, 90, 30), np.uint8)
    picture = av.VideoFrame.from_ndarray(image, format="bgr24").reformat(format=layout)
    video = lossless(tmp_path / "a.nut", "rawvideo", picture)
    assert np.abs(video.frame(0, color=True).astype(int) - image).max() <= 3
    assert np.abs(video.frame(0).astype(int) - (85 if layout == "bgr24" else 89)).max() <= 1


def test_a_bottom_up_avi_with_a_grey_palette_is_grey(tmp_path, rng):
    values = rng.integers(0, 256, (16, 24), dtype=np.uint8)
    palette = np.column_stack([np.full(256, 255), *[np.arange(256)] * 3]).astype(np.uint8)
    path = tmp_path / "a.avi"
    lossless(path, "rawvideo", av.VideoFrame.from_ndarray((values, palette), format="pal8"))
    top_down, bottom_up = (np.array([24, height], "<i4").tobytes() for height in (-16, 16))
    path.write_bytes(path.read_bytes().replace(top_down, bottom_up))
    assert np.array_equal(open_video(path).frame(0, color=True), values[::-1])


def test_luma_is_not_copied_and_cannot_be_overwritten(tmp_path):
    write_video(tmp_path / "a.mp4", [np.zeros((32, 1280), np.uint8)], 25)
    frame = open_video(tmp_path / "a.mp4").frame(0)
    assert (frame.flags.owndata, frame.flags.writeable) == (False, False)
