"""Bento's .annot: channels of bouts, from frame 1, last frame included.

A file in seconds holds the same frame numbers divided by the frame rate, so that the first frame
is at 1 / rate, not at 0.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.errors import InputError, warn
from wingtrace.formats.bouts import common
from wingtrace.formats.bouts.common import Request, Span, nearest_frames

_NUMBER = r"-?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]{1,2})?"
_BOUT = re.compile(rf"({_NUMBER})\s+({_NUMBER})(\s+{_NUMBER})?")
_FACT = re.compile(r"(?i)annotation (framerate|(?:start|stop) (?:frame|time)):\s*(.*)")
_CHANNEL = re.compile(r"(.+?)-{10}")


@dataclass
class _Annotations:
    facts: dict[str, float] = field(default_factory=dict)
    behaviors: list[str] = field(default_factory=list)
    channels: dict[str, list[Span]] = field(default_factory=dict)
    in_seconds: bool = False  # as in Bento, a decimal point in any bout decides it


def is_bento(head: str) -> bool:
    return bool(re.search(r"(?im)^\s*(bento|tracergui)\s+annotation\s+file", head))


def _read_heading(sheet: _Annotations, lines: list[str]) -> None:
    listing = ""
    for number, line in enumerate(lines, 1):
        if match := _FACT.fullmatch(line):
            if re.fullmatch(_NUMBER, match[2]) and 0 <= float(match[2]) <= common.MAX_FRAMES:
                sheet.facts[match[1].casefold()] = float(match[2])
            elif match[2].casefold() not in ("", "nan", "inf"):
                cause, remedy = f"the {match[1]} is '{match[2]}'.", "Correct the number."
                raise InputError(cause, remedy, place=f"line {number}")
        elif line.casefold().startswith("list of"):
            listing = line.casefold()
        elif line and "channels" in listing:
            sheet.channels[line] = []
        elif line and "annotations" in listing:
            sheet.behaviors.append(line)


def _parse(text: str) -> _Annotations:
    sheet, lines = _Annotations(), [line.strip() for line in text.split("\n")]
    body = next((i for i, line in enumerate(lines) if _CHANNEL.fullmatch(line)), len(lines))
    _read_heading(sheet, lines[:body])
    channel, behavior = "", ""
    for number, line in enumerate(lines[body:], body + 1):
        if match := _CHANNEL.fullmatch(line):
            channel, behavior = match[1], ""
            sheet.channels.setdefault(channel, [])
        elif line.startswith(">"):
            behavior = line[1:].strip()
        elif match := _BOUT.fullmatch(line):
            span = Span(behavior, float(match[1]), float(match[2]), f"line {number}")
            sheet.channels[channel].append(span)
            sheet.in_seconds |= "." in line
        elif line and line.casefold().split()[:2] != ["start", "stop"]:
            cause, remedy = f"'{line[:60]}' is not a bout.", "Give its start, stop and duration."
            raise InputError(cause, remedy, place=f"line {number}")
    if not sheet.channels:
        raise InputError("there are no channels.", "The file may be cut short. Save it again.")
    return sheet


def _find_limit(sheet: _Annotations, which: str, rate: float | None) -> int | None:
    """Find the first or the last frame that was annotated, counted from 1."""
    if (frame := sheet.facts.get(f"{which} frame")) is not None and frame % 1 == 0:
        return int(frame)
    seconds = sheet.facts.get(f"{which} time", frame)
    return None if seconds is None or rate is None else int(nearest_frames(seconds, rate))


def read_bento(text: str, request: Request, path: Path) -> Bouts:
    sheet = _parse(text)
    spans = [span for name in request.channels(sheet.channels) for span in sheet.channels[name]]
    names, rate = [span.behavior for span in spans], sheet.facts.get("framerate") or None
    if sheet.in_seconds:
        fps: float | None = (wanted := request.rate_for_seconds(rate))
        rate = rate or wanted
        common.from_seconds(spans, max(rate, wanted))  # checks them as they are written
        ends = np.maximum(nearest_frames([span[1:3] for span in spans], rate).reshape(-1, 2), 1)
        scale = wanted / rate
        start = nearest_frames(ends[:, 0] - 1, scale)
        stop = np.maximum(nearest_frames(ends[:, 1], scale), start + 1)
    else:
        fps, scale = request.rate_for_frames(rate), 1.0
        start, stop = common.from_inclusive_frames(spans)
    first, last = (_find_limit(sheet, which, rate or request.fps) for which in ("start", "stop"))
    if first and (skipped := int(nearest_frames(first - 1, scale))) > 0:
        common.refuse(
            start < skipped,
            [span.place for span in spans],
            f"this bout begins before the annotation does, at frame {first}.",
            "Count the bouts from the video's first frame, or correct the start in the heading.",
        )
        warn(
            f"{path} begins at frame {first}. Its bouts are taken to count from the video's first "
            "frame, not from there; check one against the video."
        )
        names, start, stop = [UNSCORED, *names], np.r_[0, start], np.r_[skipped, stop]
    return Bouts.of(
        names,
        start,
        stop,
        behaviors=[name for name in sheet.behaviors if request.channel is None or name in names],
        frame_count=int(stop.max(initial=int(nearest_frames(last, scale)))) if last else None,
        fps=fps,
    )
