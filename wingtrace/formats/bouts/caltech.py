"""The Caltech Behavior Annotator's .txt: streams of bouts, from frame 1, last frame included."""

import re

from wingtrace.core.bouts import Bouts
from wingtrace.core.errors import InputError
from wingtrace.formats.bouts.common import Request, Span, from_inclusive_frames

_FILLER = "other"
_STREAM = re.compile(r"(?i)(S[0-9]+):\s*start\s+end\s+type")
_BOUT = re.compile(r"(-?[0-9]+(?:\.[0-9]*)?)\s+(-?[0-9]+(?:\.[0-9]*)?)\s+(\S.*)")


def is_caltech(head: str) -> bool:
    return bool(re.search(r"(?i)caltech\s+behavior\s+annotator\W+annotation\s+file", head))


def _parse(text: str) -> tuple[list[str], dict[str, list[Span]]]:
    """Return the configuration's behaviours, and each stream's bouts."""
    listed: list[str] = []
    streams: dict[str, list[Span]] = {}
    stream: list[Span] | None = None
    in_configuration = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line.strip("-") or line.startswith("#"):
            continue
        if match := _STREAM.fullmatch(line):
            stream = streams.setdefault(match[1].upper(), [])
        elif stream is None:
            if in_configuration:
                listed.append(line.rsplit(maxsplit=1)[0])  # the name, then its key
            in_configuration |= line.casefold().startswith("configuration file")
        elif match := _BOUT.fullmatch(line):
            stream.append(Span(match[3], float(match[1]), float(match[2]), f"line {number}"))
        else:
            cause = f"'{line[:60]}' is not a bout."
            remedy = "Give its first frame, its last frame and its behaviour."
            raise InputError(cause, remedy, place=f"line {number}")
    return listed, streams


def read_caltech(text: str, request: Request) -> Bouts:
    listed, streams = _parse(text)
    if not streams:
        cause = "there is no stream of bouts, such as 'S1: start end type'."
        raise InputError(cause, "The file may be cut short. Save it again from the annotator.")
    spans = [span for name in request.channels(streams) for span in streams[name]]
    start, stop = from_inclusive_frames(spans)
    names = [span.behavior for span in spans]
    if request.channel is not None:  # the configuration is that of all streams together
        listed = [name for name in listed if name in names]
    kept = [row for row, name in enumerate(names) if name.casefold() != _FILLER]
    return Bouts.of(
        [names[row] for row in kept],
        start[kept],
        stop[kept],
        behaviors=[name for name in listed if name.casefold() != _FILLER],
        frame_count=int(stop.max()) if spans else None,
    )
