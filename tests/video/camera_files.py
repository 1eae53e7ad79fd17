"""Writers of minimal camera files, for the variants of which there is no real sample."""

import struct

import cv2
import numpy as np

from tests.video.clips import packed


def write_cine(path, frames, *, bits=16, ticks=None, mosaic=0, flips=(0, 0), rotate=0):
    count, height, width = frames.shape[:3]
    if bits in (10, 12):
        images = [packed(frame, bits) for frame in frames]
    else:
        images = [frame[::-1].tobytes() for frame in frames]
    setup = bytearray(10384)
    struct.pack_into("<2sH", setup, 140, b"ST", len(setup))
    for place, value in {756: flips[0], 760: flips[1], 768: 1000, 808: mosaic, 884: rotate}.items():
        struct.pack_into("<i", setup, place, value)
    ticks = range(count) if ticks is None else ticks
    stamps = [(1_700_000_000 << 32) + ((995 + tick) << 32) // 1000 for tick in ticks]
    times = struct.pack(f"<IHH{count}Q", 8 + 8 * count, 1002, 0, *stamps)
    table = 84 + len(setup) + len(times)
    offsets = table + 8 * count + (8 + len(images[0])) * np.arange(count, dtype="<i8")
    header = struct.pack(
        "<2s3H7I8x", b"CI", 44, 2 if mosaic else 0, 1, 0, count, 0, count, 44, 84, table
    )
    packing = {10: 256, 12: 1024}.get(bits, 0)
    depth = 16 if packing else bits
    bitmap = struct.pack("<IiiHHII16x", 40, width, height, 1, depth, packing, len(images[0]))
    body = b"".join(struct.pack("<II", 8, len(image)) + image for image in images)
    path.write_bytes(header + bitmap + setup + times + offsets.tobytes() + body)
    return path


def write_mraw(path, frames, *, bits=16, step=1):
    count, height, width = frames.shape[:3]
    path.write_bytes(packed(frames, 12) if bits == 12 else frames.tobytes())
    path.with_suffix(".cih").write_bytes(
        "#Camera Information Header\r\nScene Name : 蛾\r\nRecord Rate(fps) : 1000\r\n"
        f"Original Total Frame : 9999\r\nTotal Frame : {count}\r\nSave Step : {step}\r\n"
        f"Image Width : {width}\r\nImage Height : {height}\r\nColor Bit : {bits}\r\n"
        "File Format : MRaw\r\n".encode("shift-jis")
    )
    return path


def write_norpix(path, frames, *, version=5, jpeg=False, padding=0, ticks=None):
    count, height, width = frames.shape[:3]
    size = frames[0].nbytes
    depth, stride = 8 * size // (width * height), size + 8 + padding
    layout = (200 if frames.ndim == 4 else 100) + (2 if jpeg and version < 5 else 0)
    data = bytearray(8192 if version >= 5 and not jpeg else 1024)
    struct.pack_into("<I24xii", data, 0, 0xFEED, version, 1024)
    struct.pack_into(
        "<9Id", data, 548, width, height, depth, 8, size, layout, count, 0, stride, 1e3
    )
    struct.pack_into("<I", data, 620, jpeg and version >= 5)
    for tick, frame in zip(range(count) if ticks is None else ticks, frames, strict=True):
        image = cv2.imencode(".jpg", frame)[1].tobytes() if jpeg else frame.tobytes()
        data += (struct.pack("<I", len(image) + 4) if jpeg else b"") + image
        data += struct.pack("<IHH", *divmod(1_700_000_000_995 + tick, 1000), 0) + bytes(padding)
    path.write_bytes(data)
    return path


def write_flir(path, frames, *, order="<", ticks=None):
    count, height, width = frames.shape
    data = b""
    for tick, frame in zip(range(count) if ticks is None else ticks, frames, strict=True):
        camera = bytearray(struct.pack(f"{order}H1198x", 2))
        struct.pack_into(f"{order}II", camera, 900, *divmod(1_700_000_000_995 + tick, 1000))
        struct.pack_into(f"{order}H", camera, 1124, 1000)
        pixels = struct.pack(f"{order}3H26x", 2, width, height)
        pixels += frame.astype(f"{order}u2").tobytes()
        data += struct.pack(f"{order}20s3I32x", b"FFF", 100, 64, 2)
        data += struct.pack(f"{order}H10xII12x", 32, 128, len(camera))
        data += struct.pack(f"{order}H10xII12x", 1, 128 + len(camera), len(pixels))
        data += camera + pixels
    path.write_bytes(data)
    return path
