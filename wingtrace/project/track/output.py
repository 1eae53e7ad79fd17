"""Writing each window's results as they come."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from wingtrace.core.files import replacing
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.tracks import tracks_bytes
from wingtrace.tracking.detection.shapes import shapes_of
from wingtrace.tracking.tracker import Sightings, Window


def _add_view(writer: results.ViewWriter, seen: Sightings, offset: int) -> None:
    found = seen.found
    assert found.tracks is not None
    patches, measures = shapes_of(seen.blobs, seen.rows) if seen.blobs else (None, {})
    columns = {"frame": found.frames + offset, "track": found.tracks, "animal": seen.animals}
    x, y = found.as_shown().centers.T
    measures = {"x": x, "y": y, **measures}
    if found.shifts is not None:
        measures |= {"shift_x": found.shifts[:, 0], "shift_y": found.shifts[:, 1]}
    writer.add(columns | {name: v.astype(np.float32) for name, v in measures.items()}, patches)


def _with_headings(tracks: Tracks) -> Tracks:
    """Degrees from +x toward +y, on every row of the animal."""
    table = tracks.table
    keys = [name for name in ("frame", "track", "camera") if name in table]
    ends = [table[["x", "y"]].where(table["keypoint"] == end) for end in ("head", "tail")]
    head, tail = (
        end.groupby([table[key] for key in keys], observed=True).transform("max") for end in ends
    )
    heading = np.degrees(np.arctan2(head["y"] - tail["y"], head["x"] - tail["x"]))
    return replace(tracks, table=table.assign(heading_deg=heading))


def written(
    stack: ExitStack,
    windows: Iterable[Window],
    folder: Path,
    names: Sequence[str],
    offsets: Sequence[int],
    fps: float | None,
    headings: bool,
) -> Iterator[Window]:
    """The same windows, once they are written. The files take their places when `stack` closes."""
    path = folder / results.TRACKS
    scratch = stack.enter_context(replacing(path))
    writers = [
        stack.enter_context(results.writing_view(results.view_path(folder, n))) for n in names
    ]
    with scratch.open("wb") as file:
        for index, window in enumerate(windows):
            tracks = (_with_headings(window.tracks) if headings else window.tracks).timed(fps)
            digits = dict.fromkeys(tracks.axes, 6 if "z" in tracks.axes else 3)
            digits |= {f"sigma_{axis}": 7 for axis in "xyz"}
            digits |= {"time": 7, "error_px": 3, "confidence": 4, "heading_deg": 2}
            file.write(tracks_bytes(Tracks(tracks.table.round(digits)), path, header=index == 0))
            for writer, seen, offset in zip(writers, window.cameras, offsets, strict=True):
                _add_view(writer, seen, offset)
            yield window
