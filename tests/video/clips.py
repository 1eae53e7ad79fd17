"""Small videos whose frames carry their own numbers."""

from fractions import Fraction

import av
import cv2
import numpy as np

WIDTH, HEIGHT = 64, 48
B_FRAMES = "keyint=12:min-keyint=12:scenecut=0:bframes=3:b-adapt=0"


def numbered(number):
    """Eight bars that spell the number in binary, over a texture that drifts."""
    texture = np.random.default_rng(1).integers(60, 190, (HEIGHT, WIDTH), dtype=np.uint8)
    image = np.roll(texture, number, axis=1)
    image[:16] = np.repeat([220 if number >> bit & 1 else 30 for bit in range(8)], 8)
    return image


def number_in(image):
    return sum(1 << bit for bit in range(8) if image[4:12, 8 * bit + 2 : 8 * bit + 6].mean() > 125)


def numbers_in(images):
    return [number_in(image) for image in images]


def encode(path, ticks, codec="libx264", fps=25, *, layout="yuv420p", x264=B_FRAMES, **settings):
    """One frame at each tick, showing the tick. `turn` is (anticlockwise degrees, mirrored)."""
    rate = Fraction(str(fps))
    options = {"x264-params": x264} if codec == "libx264" else settings.get("options", {})
    with av.open(str(path), "w", options=settings.get("muxer", {})) as container:
        stream = container.add_stream(codec, rate, options)
        stream.width, stream.height, stream.pix_fmt = WIDTH, HEIGHT, layout
        stream.codec_context.thread_count = 1
        if "turn" in settings:
            stream.set_display_rotation(*settings["turn"])
        for tick in ticks:
            frame = av.VideoFrame.from_ndarray(numbered(tick % 256), format="gray")
            frame.pts, frame.time_base = tick, 1 / rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def remux(source, path, change):
    """Copy the packets that `change(number, packet)` returns."""
    with av.open(str(source)) as old, av.open(str(path), "w") as new:
        stream = new.add_stream_from_template(old.streams.video[0])
        for number, packet in enumerate(packet for packet in old.demux(video=0) if packet.size):
            if (packet := change(number, packet)) is not None:
                packet.stream = stream
                new.mux(packet)
    return path


def packet_spans(path):
    with av.open(str(path)) as container:
        return [(packet.pos, packet.size) for packet in container.demux(video=0) if packet.size]


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])
    return path


def read_with_opencv(path):
    capture = cv2.VideoCapture(str(path))
    while (image := capture.read()[1]) is not None:
        yield image
    capture.release()


def packed(values, bits):
    """Samples as a stream of bits, the high bit first."""
    places = np.arange(bits)[::-1]
    return np.packbits((values.reshape(-1, 1) >> places & 1).astype(np.uint8)).tobytes()


def field_coded_h264(values):
    """A 16 x 32 stream with each field in a packet of its own, which x264 cannot write."""

    def golomb(value):
        return format(value + 1, "b").zfill(2 * (value + 1).bit_length() - 1)

    def padded(bits):
        bits += "0" * (-len(bits) % 8)
        return int(bits, 2).to_bytes(len(bits) // 8)

    start = b"\0\0\0\1"
    sequence = golomb(0) * 2 + golomb(2) + golomb(2) + "0" + golomb(0) * 2 + "00100" + "1"
    picture = golomb(0) * 2 + "00" + golomb(0) * 3 + "000" + golomb(0) * 3 + "000" + "1"
    stream = start + b"\x67\x4d\x00\x1e" + padded(sequence) + start + b"\x68" + padded(picture)
    for number, value in enumerate(values):
        for bottom in (0, 1):
            first = number == 0 and not bottom
            header = golomb(0) + golomb(7) + golomb(0) + f"{number % 16:04b}1{bottom}"
            header += (golomb(0) + "00" if first else "0") + golomb(0) + golomb(25)
            stream += start + (b"\x65" if first else b"\x61") + padded(header)
            stream += bytes([value] * 256 + [128] * 128) + b"\x80"
    return stream
