"""The hawkmoth's coat: how much light each spot of each part gives back.

A part's tile runs from root to end down its rows. Its columns run around a tube from the back to
the back again, or across a wing from the leading edge.
"""

from functools import cache

import cv2
import numpy as np

from wingtrace.core.arrays import Floats

TILES = ("head", "eye", "thorax", "abdomen", "antenna", "leg", "forewing", "hindwing")
TILE_PX = 192
CROWN_SHARE = 0.5  # how far along the head its landmark lies


def mottle(rng: np.random.Generator, size: tuple[int, int], grain_px: tuple[int, int]) -> Floats:
    """Smooth noise of about unit variance. Both sizes are (width, height)."""
    coarse = rng.standard_normal((size[1] // grain_px[1] + 2, size[0] // grain_px[0] + 2))
    smooth: Floats = cv2.resize(coarse, size, interpolation=cv2.INTER_CUBIC)
    return smooth


def _near(distance: Floats, width: float) -> Floats:
    return np.exp(-((distance / width) ** 2))


def _trunk(along: Floats, aside: Floats) -> dict[str, Floats]:
    """`aside` is 0 on the back and 1 on the belly."""
    belly = 0.2 * _near(aside - 1, 0.35)
    segment = (7 * along) % 1
    # Six pairs of yellow spots in black frames give Manduca sexta its name.
    spots = np.exp(-((((segment - 0.5) / 0.3) ** 2 + ((aside - 0.34) / 0.12) ** 2) ** 2))
    flank = 0.7 * spots * (along < 6 / 7) - 0.22 * _near(aside - 0.34, 0.2)
    rings = (1 - 0.6 * _near(segment - 0.94, 0.1)) * (1 - 0.4 * _near(aside, 0.025))
    shoulders = 0.2 * _near(aside - 0.2 - 0.15 * np.sin(np.pi * along), 0.05)
    crown = _near(np.hypot(along - CROWN_SHARE, aside), 0.12)
    return {
        "head": 0.24 + 0.3 * crown + belly,
        "eye": np.full_like(along, 0.07),
        "thorax": 0.33 - shoulders - 0.2 * _near(along - 0.8, 0.06) + belly,
        "abdomen": (0.34 + flank + belly) * rings,
        "antenna": 0.3 + 0.35 * _near(aside, 0.5),
        "leg": 0.17 + 0.15 * (segment > 0.7),
    }


def _wings(along: Floats, across: Floats, wobble: Floats) -> dict[str, Floats]:
    veins = 1 - 0.25 * _near((8 * across) % 1 - 0.5, 0.1)
    zigzag = along + 0.025 * np.abs((8 * across) % 1 - 0.5) + 0.008 * wobble
    wave = zigzag + 0.14 * across**2
    bars = sum(_near(wave - at, 0.016) for at in (0.24, 0.3, 0.56, 0.61, 0.66, 0.84))
    stigma = _near(np.hypot(3 * (along - 0.46), across - 0.25), 0.05)
    fore = 0.38 - 0.2 * bars - 0.12 * _near(wave - 0.6, 0.08) + 0.2 * _near(wave - 0.74, 0.05)
    fore += 0.4 * stigma + 0.18 * _near(wave - 0.89, 0.012) - 0.14 * _near(across, 0.08)
    fringe = _near(across - 1, 0.05) * (along > 0.6) * np.sin(110 * along)
    bands = sum(_near(zigzag + 0.3 * across**2 - at, 0.045) for at in (0.3, 0.52, 0.66))
    hind = 0.55 - 0.36 * bands - 0.34 * _near(zigzag + 0.3 * across**2 - 0.95, 0.14)
    return {"forewing": (fore + 0.2 * fringe) * veins, "hindwing": hind * veins}


@cache
def coat() -> Floats:
    """(2, rows, columns): the tiles one below another, seen from above and from underneath."""
    rng, size = np.random.default_rng(0), (TILE_PX, TILE_PX)
    along, across = np.meshgrid(*[np.linspace(0, 1, TILE_PX)] * 2, indexing="ij")
    tiles = _trunk(along, 1 - np.abs(2 * across - 1))
    tiles |= _wings(along, across, mottle(rng, size, (16, 16)))
    upper, under = [], []
    for name in TILES:
        scales = 1 + 0.1 * mottle(rng, size, (4, 4)) + 0.08 * mottle(rng, size, (14, 9))
        upper.append(scales * tiles[name])
        under.append(scales * (0.22 + 0.45 * tiles[name]) if "wing" in name else upper[-1])
    return np.clip([np.concatenate(upper), np.concatenate(under)], 0.03, 1.0)
