"""Judging the frame rate and the unit of length by what flying animals can do.

A wingbeat depends on the frame rate alone and a wingspan on the unit alone, so together they tell
which of the two is wrong. docs/units.md gives the limits. NaN stands for what is unknown.
"""

import math
from dataclasses import dataclass

from wingtrace.body.model import Body
from wingtrace.core.checks import Check, check
from wingtrace.core.units import Unit, metres_in

_MAX_SPAN_M = 4.0  # an albatross has 3.5
_MAX_SPEED_M_S = 60.0  # as a median; only a stooping falcon is faster
_USUAL_SPEED_M_S, _USUAL_SPAN_M = 5.0, 0.3
# Wingbeat times wingspan is about 3 m/s from flies to eagles, and 10 for the most hurried birds.
_LEAST_PACE_M_S, _USUAL_PACE_M_S, _MOST_PACE_M_S = 1.4, 3.0, 15.0
_SLOWEST_HZ, _FASTEST_HZ = 1.5, 1200.0  # beyond the largest birds, and midges
_SLOWEST_SEEN_HZ = 1.0  # without a size; a glider's rocking can pass for a slow beat
_BUTTERFLY_HZ = 3.5  # large butterflies have far less than the least pace, but beat above this
_BODY_RANGE = 2.0  # a body's wingbeat and span may be this many times those of its file, or less
_OTHER_UNIT = 30.0  # times the usual: more than another species or rate, less than centimetres
_BANK_RANGE = 4.0  # of the acceleration that a bank calls for; twice the frame rate gives that
_GIVE_FPS = "Give the rate of filming as `fps`."


@dataclass(frozen=True)
class Flier:
    """A recording's typical animal, as measured with its frame rate and its unit."""

    fps: float
    is_unit_stated: bool
    body: Body | None = None
    span_m: float = math.nan
    beat_hz: float = math.nan
    speed_m_s: float = math.nan

    @property
    def most_span_m(self) -> float:
        return min(_MAX_SPAN_M, _OTHER_UNIT * self.body.wingspan_m) if self.body else _MAX_SPAN_M

    @property
    def is_too_large(self) -> bool:
        return self.span_m > self.most_span_m

    def explain_unit(self) -> str:
        """Name the unit in which its measures would be the most usual."""
        if self.is_unit_stated:
            return "Check `unit`, and the length that the rig was calibrated with."
        excesses = (
            self.span_m / self.body.wingspan_m if self.body else math.nan,
            self.span_m * self.beat_hz / _USUAL_PACE_M_S,
            math.sqrt(self.span_m / _USUAL_SPAN_M * self.speed_m_s / _USUAL_SPEED_M_S),
            self.speed_m_s / _USUAL_SPEED_M_S,
        )
        excess = next((ratio for ratio in excesses if ratio > 10), 1 / metres_in(Unit.MM))
        likely, other = sorted(
            (Unit.CM, Unit.MM), key=lambda unit: abs(math.log(excess * metres_in(unit)))
        )
        return (
            f"No unit is stated, and the lengths are probably {likely.plural}: give "
            f'`unit="{likely}"`, or else `unit="{other}"`.'
        )


def _round_rate(fps: float) -> str:
    """Two digits, since it is an estimate."""
    return f"{float(f'{fps:.2g}'):g}"


def check_span(flier: Flier) -> Check:
    def explain() -> str:
        return f"the wingspan comes out as {flier.span_m:.3g} m. {flier.explain_unit()}"

    return check("wingspan", flier.span_m, explain, most=flier.most_span_m, unit="m")


def check_speed(flier: Flier) -> Check:
    def explain() -> str:
        found = f"the median speed is {flier.speed_m_s:.0f} m/s."
        most = flier.fps * _MAX_SPEED_M_S / flier.speed_m_s
        rate = f"at most {most:.3g} frames a second would fit, not {flier.fps:g}. {_GIVE_FPS}"
        if flier.span_m > 0:
            return f"{found} The animals' size is likely, so the frame rate is not: {rate}"
        if flier.is_unit_stated:
            return f"{found} If the unit is right, {rate}"
        if flier.speed_m_s < _OTHER_UNIT * _USUAL_SPEED_M_S:
            return f"{found} If the lengths are metres, {rate} If they are not, give `unit`."
        return f"{found} {flier.explain_unit()} If they are metres, {rate}"

    return check("speed", flier.speed_m_s, explain, most=_MAX_SPEED_M_S, unit="m/s")


def _expect_beat(flier: Flier, span_m: float) -> tuple[str, float, float, float]:
    """Whose wingbeat to expect, and its least, usual and greatest rate in hertz."""
    if (body := flier.body) and not abs(math.log(span_m / body.wingspan_m, _BODY_RANGE)) > 1:
        usual = body.wingbeat_hz
        return f"a {body.name}", usual / _BODY_RANGE, usual, usual * _BODY_RANGE
    if math.isnan(span_m):
        return "any flier", _SLOWEST_SEEN_HZ, math.nan, _FASTEST_HZ
    least = min(max(_LEAST_PACE_M_S / span_m, _SLOWEST_HZ), _BUTTERFLY_HZ)
    most = min(_MOST_PACE_M_S / span_m, _FASTEST_HZ)
    return f"any flier {span_m:.2g} m across", least, min(_USUAL_PACE_M_S / span_m, most), most


def check_beat(flier: Flier) -> Check:
    """Judge the wingbeat by the body file, unless the animals have another size than that."""
    span_m = flier.span_m if 0 < flier.span_m <= flier.most_span_m else math.nan
    who, least, usual, most = _expect_beat(flier, span_m)
    beat, fps = flier.beat_hz, flier.fps

    def explain() -> str:
        bound = "at least" if beat < least else "at most"
        word, hertz = ("about", usual) if usual > 0 else (bound, min(max(beat, least), most))
        found = f"the wings beat at {beat:.3g} Hz, and those of {who} at {least:.3g} to {most:.4g}."
        rate = f"{word} {_round_rate(fps * hertz / beat)} frames a second would fit, not {fps:g}."
        if span_m * beat > _OTHER_UNIT * _USUAL_PACE_M_S and not flier.is_unit_stated:
            return f"{found} {flier.explain_unit()} If they are metres, {rate}"
        wrong = f"{found} The frame rate is probably wrong, and so are times and speeds: {rate}"
        if flier.body and usual == flier.body.wingbeat_hz:
            return f"{wrong} {_GIVE_FPS} If the rate is right, give the `body` of this species."
        return f"{wrong} {_GIVE_FPS} The `body` of this species gives a closer estimate."

    return check("wingbeat", beat, explain, least=round(least, 2), most=round(most, 1), unit="Hz")


def check_banking(flier: Flier, ratio: float) -> Check:
    """`ratio` is the sideways acceleration over what the banks call for.

    It grows with the lengths, and with the square of the frame rate.
    """

    def explain() -> str:
        found = f"the turns have {ratio:.2g} times the acceleration that their banks call for"
        rate = f"{_round_rate(flier.fps / ratio**0.5)} frames a second would fit"
        rate = f"about {rate}, not {flier.fps:g}. {_GIVE_FPS}"
        if flier.span_m > 0 or flier.is_unit_stated:
            return f"{found}, so the frame rate is probably wrong: {rate}"
        return f"{found}. Either the lengths are no metres, and need `unit`; or {rate}"

    name = "acceleration in banked turns"
    return check(name, ratio, explain, least=1 / _BANK_RANGE, most=_BANK_RANGE, unit="times")
