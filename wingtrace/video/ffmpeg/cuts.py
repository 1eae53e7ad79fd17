"""Whether a container is shorter than its own structure says.

Counting frames cannot tell: edit lists and empty chunks also leave fewer than the header states.
"""

from pathlib import Path
from typing import BinaryIO


def is_cut(path: Path, container_format: str) -> bool:
    size = path.stat().st_size
    if container_format == "mpegts":
        return all(size % packet for packet in (188, 192, 204))
    part_size = {"mov": _box_size, "avi": _riff_size, "matroska": _element_size}
    if container_format not in part_size:
        return False
    place = 0
    with path.open("rb") as file:
        while place < size and (length := part_size[container_format](_head(file, place))):
            place += length
    return place > size


def _head(file: BinaryIO, place: int) -> bytes:
    file.seek(place)
    return file.read(16)


# Each of these gives the whole length of a top-level part, or 0 if that is unknown.


def _box_size(head: bytes) -> int:
    if head[4:8] not in (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"wide", b"skip", b"uuid"):
        return 0
    size = int.from_bytes(head[:4])
    return int.from_bytes(head[8:16]) if size == 1 else size


def _riff_size(head: bytes) -> int:
    return 8 + int.from_bytes(head[4:8], "little") if head.startswith(b"RIFF") else 0


def _element_size(head: bytes) -> int:
    if head[:4] not in (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67") or len(head) < 12:
        return 0
    width = 9 - head[4].bit_length()
    unknown = (1 << 7 * width) - 1
    size = int.from_bytes(head[4 : 4 + width]) & unknown
    return 0 if size == unknown else 4 + width + size
