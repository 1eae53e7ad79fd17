"""A file's sound, on the clock of its first frame."""

from pathlib import Path

import numpy as np

from wingtrace.core.arrays import Singles
from wingtrace.core.errors import InputError
from wingtrace.core.files import require_file
from wingtrace.video.backend import COPY_AGAIN

_MIN_GAP_S = 0.012  # stamps are rounded, so only a gap of about a whole packet is real


def read_sound(path: Path, rate: int, longest_s: float) -> tuple[Singles, float] | None:
    """Read the loudest channel, and its start in seconds after the first frame; None if mute.

    The sound is resampled to `rate` hertz, and gaps in its time stamps are filled with silence.
    """
    import av

    from wingtrace.video.packets import open_container

    if path.is_dir():
        return None
    require_file(path)
    try:
        container = open_container(path)
    except av.FFmpegError:
        return None
    with container:
        if not container.streams.audio:
            return None
        films = [s for s in container.streams.video if s.start_time is not None and s.time_base]
        zero = float(films[0].start_time * films[0].time_base) if films else None
        resampler, parts, count, start_s = av.AudioResampler("fltp", rate=rate), [], 0, None
        try:
            for frame in container.decode(container.streams.audio[0]):
                start_s = (frame.time or 0.0) if start_s is None else start_s
                gap = round(((frame.time or 0.0) - start_s) * rate) - count
                frame.pts = None
                for samples in (part.to_ndarray() for part in resampler.resample(frame)):
                    silence = min(gap, round(longest_s * rate)) * (gap > _MIN_GAP_S * rate)
                    parts.append(np.pad(samples, [(0, 0), (silence, 0)]))
                    count, gap = count + parts[-1].shape[1], 0
                if count > longest_s * rate:
                    break
        except (av.FFmpegError, ValueError) as error:
            if count < rate:
                cause = f"its sound cannot be read ({error})."
                raise InputError(cause, COPY_AGAIN, path) from error
    if count < rate // 4 or start_s is None:
        return None
    channels = np.nan_to_num(np.hstack(parts)).astype(np.float32)
    # Not their mean, since two channels may be wired in opposition.
    loudest = channels[np.abs(np.diff(channels[:, : 60 * rate])).sum(axis=1).argmax()]
    return (loudest, start_s - (start_s if zero is None else zero)) if np.ptp(loudest) else None
