from pathlib import Path

import numpy as np
import pytest

from wingtrace.calib.timing import sync
from wingtrace.simulate.sounds import random_calls, record_sound, write_with_sound
from wingtrace.video.writer import write_video


def test_sound_at_two_sample_rates_is_matched_within_a_millisecond(cli, rng):
    scene = random_calls(rng, 10, 12)
    for name, start_s, rate in (("a", 2.0, 48_000), ("b", 0.3217, 44_100), ("c", 4.5, 32_000)):
        write_with_sound(Path(f"{name}.mp4"), record_sound(rng, scene, start_s, 6, rate), rate)
    summary = cli("sync", "a.mp4", "b.mp4", "c.mp4")
    assert summary["offsets_s"] == pytest.approx([0, 1.6783, -2.5], abs=1e-3)
    assert list(map(float, summary["offsets"].split(","))) == pytest.approx(
        [0, 50.35, -75], abs=0.03
    )
    assert min(own["confidence"] for own in summary["cameras"]) > 0.9

    write_with_sound(
        Path("other.mp4"), record_sound(rng, random_calls(rng, 10, 12), 0, 6, 48_000), 48_000
    )
    assert "other.mp4: no match" in cli.error("sync", "a.mp4", "b.mp4", "other.mp4")


def test_a_long_recording_gives_the_drift(rng):
    scene = random_calls(rng, 75, 60)
    one, other = (
        sync.whiten(record_sound(rng, scene, *own, sync.RATE, 0.5, drift).astype(np.float32))
        for *own, drift in ((3, 70, 0), (1, 70, 1e-4))
    )
    match = sync.match_sounds(one, other)
    assert match.offset_s == pytest.approx(2.0002, abs=3e-4)
    assert match.drift == pytest.approx(1e-4, abs=1e-5)


def flashing(name, rng, fps, start_s, flashes_s, area=np.s_[:]):
    """A light that stays on for 0.1 s, and an animal that crosses the picture."""
    times = start_s + np.arange(round(4 * fps)) / fps
    lit = (
        sum(np.clip((times - at) * fps + 0.5, 0, 1) * (times < at + 0.1) for at in flashes_s)
        + 0 * times
    )
    frames = rng.normal(60, 3, (len(times), 48, 64))
    for index, (frame, share) in enumerate(zip(frames, lit, strict=True)):
        frame[area] += 150 * share
        frame[30:33, index % 60 :][:, :3] += 40
    write_video(Path(name), frames.clip(0, 255).astype(np.uint8), fps)


def test_flashes_and_a_small_lamp_are_matched_at_different_frame_rates(cli, rng):
    flashing("a.mp4", rng, 30, 0.5, (1.0, 1.71, 3.2))
    flashing("b.mp4", rng, 50, 0.137, (1.0, 1.71, 3.2), np.s_[4:8, 4:8])
    _, found = cli("sync", "a.mp4", "b.mp4")["cameras"]
    assert (found["by"], found["offset_frames"]) == ("flash", pytest.approx(0.363 * 50, abs=0.2))
    flashing("dark.mp4", rng, 30, 0, ())
    assert "no sound and it or the others have no flash" in cli.error("sync", "a.mp4", "dark.mp4")
    flashing("one.mp4", rng, 30, 0, (2.0,))
    assert "several offsets" in cli.error("sync", "a.mp4", "one.mp4")
