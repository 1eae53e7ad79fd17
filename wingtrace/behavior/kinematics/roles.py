"""Which keypoint is which part of the body."""

import re
from collections.abc import Mapping, Sequence

from wingtrace.core.errors import InputError, listing

# The likelier name comes first. t3 is the tip of a bat's third finger, nl its nose leaf.
_MIDLINE = {
    "center": "center centre centroid com centerofmass centreofmass bodycenter bodycentre body "
    "thorax trunk torso sternum",
    "head": "head nose snout beak bill nosetip beaktip billtip headtip rostrum noseleaf nl",
    "tail": "tail tailbase rump abdomen abdomentip tailtip tailend abd",
}
_PAIRED = {
    "tip": "wingtip tip forewingtip wt t3 digit3tip wing",
    "wrist": "wrist wst wri carpus",
    "shoulder": "shoulder shd sho wingbase wingroot winghinge hinge",
}
_SIDES = ("left", "right")


def _spellings(side: str, words: str) -> list[str]:
    return [
        spelling
        for word in words.split()
        for mark in (side, side[0])
        for spelling in (mark + word, word + mark, f"wing{mark}{word}", f"{mark}wing{word}")
    ]


_NAMES = {role: words.split() for role, words in _MIDLINE.items()} | {
    f"{side}_{part}": _spellings(side, words) for part, words in _PAIRED.items() for side in _SIDES
}


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def named_roles(keypoints: Sequence[str]) -> dict[str, str]:
    """The keypoint of each role that a name reveals."""
    by_plain = {_plain(name): name for name in reversed(keypoints)}
    found = {role: [s for s in spellings if s in by_plain] for role, spellings in _NAMES.items()}
    return {role: by_plain[spellings[0]] for role, spellings in found.items() if spellings}


def find_roles(keypoints: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    """The keypoint of each role that has one. Those that are not `given` are guessed."""
    by_plain = {_plain(name): name for name in reversed(keypoints)}
    roles = {}
    for role, name in given.items():
        if name not in keypoints and _plain(name) not in by_plain:
            raise InputError(
                f"there is no keypoint '{name}'.", f"Choose among {listing(keypoints, 40)}."
            )
        roles[role] = name if name in keypoints else by_plain[_plain(name)]
    parts = [name for role, name in roles.items() if role != "center"]
    if len(set(parts)) < len(parts):
        raise InputError("one keypoint is named for two parts.", "Give each part its own.")
    roles = named_roles([name for name in by_plain.values() if name not in parts]) | roles
    if "center" not in roles and not {"head", "tail"} <= set(roles) and keypoints:
        if len(keypoints) > 1 and not (end := roles.get("head") or roles.get("tail")):
            raise InputError(
                f"none of the keypoints is known as the body: {listing(keypoints, 40)}.",
                "Name one with --center; or give --head and --tail, and for wingbeats "
                "--left-tip and --right-tip.",
            )
        roles["center"] = end if len(keypoints) > 1 and end else keypoints[0]
    return {role: roles[role] for role in _NAMES if role in roles}
