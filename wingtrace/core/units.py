"""The units of length that a world can have. `--help` imports them."""

from enum import StrEnum

from wingtrace.core.errors import InputError, listing, warn


class Unit(StrEnum):
    M = "m"
    CM = "cm"
    MM = "mm"

    @property
    def plural(self) -> str:
        return {"m": "metres", "cm": "centimetres", "mm": "millimetres"}[self]


_METRES = {Unit.M: 1.0, Unit.CM: 0.01, Unit.MM: 0.001}
_SPELLINGS = {
    spelling: unit
    for unit in Unit
    for plural in (unit.plural, unit.plural.replace("tres", "ters"))
    for spelling in (str(unit), plural, plural[:-1])
}


def find_unit(word: object) -> Unit | None:
    """The unit that a word names, such as mm or Millimeters; None if it names none."""
    return _SPELLINGS.get(str(word).strip().casefold())


def parse_unit(word: object, what: str = "`unit`") -> Unit:
    if not (unit := find_unit(word)):
        raise InputError(f"{what} is {word!r}.", f"Give one of {listing(Unit)}.")
    return unit


def metres_in(unit: str | None) -> float:
    """How many metres a unit is. What states none is taken to be in metres."""
    return _METRES[parse_unit(unit or Unit.M)]


def choose_unit(given: str | None, stated: str | None) -> Unit | None:
    """The unit that the user gave, or else the one that the input states."""
    unit = parse_unit(word) if (word := given or stated) else None
    if stated and unit != stated:
        warn(
            f'`unit="{unit}"` is used, though the input says {parse_unit(stated).plural}. It names '
            "what the numbers are, and does not convert them."
        )
    return unit
