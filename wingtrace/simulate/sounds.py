"""What cameras in the field hear, and files that hold it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import signal

from wingtrace.core.arrays import Floats

Sound = Callable[[Floats], Floats]  # of seconds
_RATE = 96_000


def calls(rng: np.random.Generator, seconds: float, count: int) -> Sound:
    """Claps and falling chirps at random times."""
    samples = np.zeros(round((seconds + 1) * _RATE))
    for start in rng.integers(0, round(seconds * _RATE), count):
        time = np.arange(round(rng.uniform(0.03, 0.2) * _RATE)) / _RATE
        clap = signal.lfilter([0.3], [1, -0.8], rng.normal(size=len(time))) * np.exp(-time / 0.015)
        chirp = signal.chirp(time, rng.uniform(3000, 6000), time[-1], rng.uniform(800, 2000))
        own = 3 * clap if rng.random() < 0.5 else chirp * np.hanning(len(time))
        samples[start : start + len(own)] += rng.uniform(0.3, 1) * own
    return lambda times: np.interp(times * _RATE, np.arange(len(samples)), samples, 0, 0)


def wind(rng: np.random.Generator, count: int, rate: int) -> Floats:
    """Gusts of rumble and a hiss as strong, of variance 1."""
    rumble = signal.lfilter(*signal.butter(2, 250, fs=rate), rng.normal(size=count))
    rumble *= np.exp(
        np.interp(np.arange(count) / rate, np.arange(9999) / 2, rng.normal(0, 0.8, 9999))
    )
    noise: Floats = (rumble / rumble.std() + rng.normal(size=count)) / np.sqrt(2)
    return noise


def heard(
    rng: np.random.Generator,
    sound: Sound,
    start_s: float,
    seconds: float,
    rate: int,
    noise: float = 1.0,
    drift: float = 0.0,
) -> Floats:
    """By a microphone that starts at `start_s`, with wind of `noise` times the sound's strength."""
    samples = sound(start_s + np.arange(round(seconds * rate)) / rate / (1 + drift))
    mixed = samples + noise * samples.std() * wind(rng, len(samples), rate)
    levelled: Floats = np.clip(0.05 * mixed / mixed.std(), -1, 1)
    return levelled


def write_with_sound(path: Path, samples: Floats, rate: int, fps: int = 30) -> None:
    """A small blank H.264 video with an AAC track."""
    import av

    with av.open(str(path), "w") as container:
        film = container.add_stream("libx264", fps, {"preset": "ultrafast"}, width=32, height=32)
        track = container.add_stream("aac", rate, {"aac_coder": "fast"}, layout="mono")
        assert isinstance(film, av.VideoStream)
        assert isinstance(track, av.AudioStream)
        for _ in range(len(samples) * fps // rate):
            container.mux(
                film.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32), np.uint8), "gray"))
            )
        whole = av.AudioFrame.from_ndarray(samples[None].astype(np.float32), "fltp", "mono")
        whole.sample_rate, whole.pts = rate, 0
        container.mux([*track.encode(whole), *track.encode(None), *film.encode(None)])
