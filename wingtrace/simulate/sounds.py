"""What cameras in the field hear, and files that hold it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import signal

from wingtrace.core.arrays import Floats

Sound = Callable[[Floats], Floats]  # of seconds
_RATE_HZ = 96_000  # well above any camera's, so that resampling adds no error


def random_calls(rng: np.random.Generator, seconds: float, count: int) -> Sound:
    """Draw claps and falling chirps at random times."""
    samples = np.zeros(round((seconds + 1) * _RATE_HZ))
    for start in rng.integers(0, round(seconds * _RATE_HZ), count):
        time = np.arange(round(rng.uniform(0.03, 0.2) * _RATE_HZ)) / _RATE_HZ
        clap = signal.lfilter([0.3], [1, -0.8], rng.normal(size=len(time))) * np.exp(-time / 0.015)
        chirp = signal.chirp(time, rng.uniform(3000, 6000), time[-1], rng.uniform(800, 2000))
        call = 3 * clap if rng.random() < 0.5 else chirp * np.hanning(len(time))
        samples[start : start + len(call)] += rng.uniform(0.3, 1) * call
    return lambda times: np.interp(times * _RATE_HZ, np.arange(len(samples)), samples, 0, 0)


def _draw_wind(rng: np.random.Generator, count: int, rate: int) -> Floats:
    """Draw gusts of rumble and a hiss as strong, of variance 1."""
    rumble = signal.lfilter(*signal.butter(2, 250, fs=rate), rng.normal(size=count))
    gusts = rng.normal(0, 0.8, 9999)
    rumble *= np.exp(np.interp(np.arange(count) / rate, np.arange(len(gusts)) / 2, gusts))
    noise: Floats = (rumble / rumble.std() + rng.normal(size=count)) / np.sqrt(2)
    return noise


def record_sound(
    rng: np.random.Generator,
    sound: Sound,
    start_s: float,
    seconds: float,
    rate: int,
    noise: float = 1.0,
    drift: float = 0.0,
) -> Floats:
    """Record `sound` from `start_s` on, with wind of `noise` times its strength."""
    samples = sound(start_s + np.arange(round(seconds * rate)) / rate / (1 + drift))
    mixed = samples + noise * samples.std() * _draw_wind(rng, len(samples), rate)
    levelled: Floats = np.clip(0.05 * mixed / mixed.std(), -1, 1)
    return levelled


def write_with_sound(path: Path, samples: Floats, rate: int, fps: int = 30) -> None:
    """Write a small blank H.264 video with an AAC track."""
    import av

    with av.open(str(path), "w") as container:
        film = container.add_stream("libx264", fps, {"preset": "ultrafast"}, width=32, height=32)
        track = container.add_stream("aac", rate, {"aac_coder": "fast"}, layout="mono")
        assert isinstance(film, av.VideoStream)
        assert isinstance(track, av.AudioStream)
        blank = np.zeros((32, 32), np.uint8)
        for _ in range(len(samples) * fps // rate):
            container.mux(film.encode(av.VideoFrame.from_ndarray(blank, "gray")))
        whole = av.AudioFrame.from_ndarray(samples[None].astype(np.float32), "fltp", "mono")
        whole.sample_rate, whole.pts = rate, 0
        container.mux([*track.encode(whole), *track.encode(None), *film.encode(None)])
