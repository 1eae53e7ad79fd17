"""A .boris project: JSON with the ethogram, and each observation's events."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.errors import InputError
from wingtrace.formats.bouts.boris_events import (
    PICTURES,
    Event,
    Observation,
    Video,
    observed_bouts,
    paired,
    positive,
)
from wingtrace.formats.bouts.request import Request
from wingtrace.formats.bouts.spans import Span

_SAVE_AGAIN = "Open it in BORIS and save it again, or export the aggregated events."


def is_json(head: str) -> bool:
    return head.lstrip().startswith("{")


def _videos(stored: dict[str, Any]) -> list[Video]:
    facts = stored.get("media_info", {})
    lengths, rates = facts.get("length", {}), facts.get("fps", {})
    names = (stored.get("file") or {}).get("1", [])
    return [Video(name, positive(lengths.get(name)), positive(rates.get(name))) for name in names]


def _events(stored: dict[str, Any], is_state: dict[str, bool], name: str) -> Iterator[Event]:
    for number, (time, subject, code, modifiers, *_) in enumerate(stored["events"], 1):
        place = f"observation '{name}', event {number}"
        if code not in is_state:
            cause = f"'{code}' is not in the ethogram, so it may be a state or a point."
            raise InputError(cause, "Add it to the ethogram in BORIS.", place=place)
        if not math.isfinite(float(time)):
            raise InputError("the time is missing.", "Give it, or delete the event.", place=place)
        status = "STATE" if is_state[code] else "POINT"
        yield Event(float(time), subject.strip(), code.strip(), str(modifiers), status, place)


def _outside_interval(stored: dict[str, Any], videos: list[Video], offset: float) -> list[Span]:
    """An observation may be limited to part of its video; a limit of 0 is none."""
    begin, end = map(float, stored.get("observation time interval") or (0, 0))
    length = sum(video.seconds or 0 for video in videos)
    outside, place = [(0, begin), (end or length, length)], "the observation's time interval"
    return [Span(UNSCORED, a + offset, b + offset, place) for a, b in outside if b > a]


def _observation(project: dict[str, Any], request: Request) -> Observation:
    if not project["observations"]:
        raise InputError("this project has no observations.", "Score a video in BORIS first.")
    name = request.one_observation(project["observations"])
    stored = project["observations"][name]
    if stored.get("type") == "IMAGES":
        raise InputError(*PICTURES)
    if float(stored.get("media_info", {}).get("offset", {}).get("1", 0)):
        raise InputError(
            f"the first player of '{name}' has an offset, so its times may not be the video's.",
            "Give a table of behavior, start_s and stop_s in the video's own time.",
        )
    ethogram = project["behaviors_conf"].values()
    is_state = {entry["code"]: "state" in entry["type"].casefold() for entry in ethogram}
    videos, offset = _videos(stored), float(stored.get("time offset", 0))
    spans = paired(_events(stored, is_state, name)) + _outside_interval(stored, videos, offset)
    return Observation(spans, videos, offset, [code.strip() for code in is_state])


def read_boris_project(text: str, request: Request, path: Path) -> Bouts:
    try:
        observation = _observation(json.loads(text), request)
    except json.JSONDecodeError as error:
        cause = f"this is not valid JSON ({error.msg})."
        raise InputError(cause, _SAVE_AGAIN, place=f"line {error.lineno}") from None
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"this is not a BORIS project, or it is damaged ({error!r})."
        raise InputError(cause, _SAVE_AGAIN) from error
    return observed_bouts(observation, request, path)
