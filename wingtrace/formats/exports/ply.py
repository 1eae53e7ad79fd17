"""PLY: every point in its track's colour, with an edge to the next frame's."""

import numpy as np

from wingtrace.core.arrays import Ints
from wingtrace.core.tracks import Tracks

_VERTEX = [
    *((axis, "<f8") for axis in "xyz"),
    *((part, "u1") for part in ("red", "green", "blue")),
    *((name, "<u4") for name in ("frame", "track", "keypoint")),
]
_TYPES = {"<f8": "double", "u1": "uchar", "<u4": "uint"}


def ply_bytes(tracks: Tracks, colours: Ints) -> bytes:
    """`colours` is each row's RGB."""
    series, vertices = tracks.series()[1], np.empty(len(tracks), _VERTEX)
    columns = [
        *tracks.positions.T,
        *colours.T,
        tracks.frames,
        tracks.table["track"],
        tracks.codes("keypoint"),
    ]
    for (name, _), values in zip(_VERTEX, columns, strict=True):
        vertices[name] = values
    order = np.lexsort((tracks.frames, series))
    goes_on = (np.diff(series[order]) == 0) & (np.diff(tracks.frames[order]) == 1)
    edges = np.column_stack([order[:-1], order[1:]])[goes_on].astype("<i4")
    names = (name.encode("unicode_escape").decode() for name in tracks.keypoints)
    header = [
        "ply",
        "format binary_little_endian 1.0",
        *(f"comment keypoint {number} is {name}" for number, name in enumerate(names)),
        f"element vertex {len(vertices)}",
        *(f"property {_TYPES[kind]} {name}" for name, kind in _VERTEX),
        f"element edge {len(edges)}",
        "property int vertex1",
        "property int vertex2",
        "end_header\n",
    ]
    return b"".join(["\n".join(header).encode(), vertices.tobytes(), edges.tobytes()])
