"""Writing each window's results as they come."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from wingtrace.core.files import replacing
from wingtrace.core.tracks import Tracks, categorical
from wingtrace.formats import results
from wingtrace.formats.tracks import tracks_bytes
from wingtrace.tracking.detection.shapes import measure_shapes
from wingtrace.tracking.detections import SIGN, Detections
from wingtrace.tracking.tracker import Sightings, Window


@dataclass(frozen=True, eq=False)
class Batch:
    """Some frames' results as they are stored. `views` and `rejected` are each camera's."""

    tracks: Tracks
    views: list[pa.Table]
    rejected: list[pd.DataFrame]  # frame, track, x, y, score, reason

    def rejected_tracks(self, names: Sequence[str]) -> Tracks:
        cameras = np.repeat(np.arange(len(names)), list(map(len, self.rejected)))
        keypoint, camera = categorical(["center"], 0 * cameras), categorical(names, cameras)
        return Tracks(pd.concat(self.rejected).assign(keypoint=keypoint, camera=camera))


def _view(seen: Sightings, offset: int) -> pa.Table:
    found = seen.found
    assert found.tracks is not None
    patches, measures = measure_shapes(seen.blobs, seen.rows) if seen.blobs else (None, {})
    columns = {"frame": found.frames + offset, "track": found.tracks, "animal": seen.animals}
    x, y = found.as_shown().centers.T
    measures = {"x": x, "y": y, **measures}
    if found.shifts is not None:
        measures |= {"shift_x": found.shifts[:, 0], "shift_y": found.shifts[:, 1]}
    if seen.blobs:
        measures["size_px"] = found.sizes_px
    if found.looks is not None and found.scores is not None:
        measures |= {"sign": found.looks[:, SIGN], "score": found.scores}
    columns |= {name: values.astype(np.float32) for name, values in measures.items()}
    return results.view_table(columns, patches)


def _rejected(found: Detections | None, offset: int, source: results.Source) -> pd.DataFrame:
    """At the common frames. `offset` is what the feed took off, and `source` includes any lag."""
    if found is None:
        none = np.empty(0, np.int64)
        found = Detections.of_points(none, np.empty((0, 2)), tracks=none, scores=np.empty(0))
    x, y = found.as_shown().centers.T
    rows = pd.DataFrame({"frame": found.frames + offset, "track": found.tracks, "x": x, "y": y})
    rows = rows.assign(score=found.scores, reason=pd.Series(found.reasons, dtype="str"))
    rows = source.at_common_frames(rows).round(3)
    return rows[rows["frame"] >= 0]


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


class Batcher:
    """Turns consecutive windows into batches. `sources` have the timing that was given."""

    def __init__(
        self, sources: Sequence[results.Source], fps: float | None, headings: bool
    ) -> None:
        self._sources, self._fps, self._headings = sources, fps, headings
        self._last_frames = [pd.Series(dtype=np.int64) for _ in sources]  # by rejected track

    def _unrepeated(self, camera: int, rows: pd.DataFrame) -> pd.DataFrame:
        """With a faster camera, or a lag that was just found, two windows can share a frame."""
        last = self._last_frames[camera].reindex(rows["track"], fill_value=-1).to_numpy()
        self._last_frames[camera] = rows.groupby("track")["frame"].max()
        return rows[rows["frame"] > last]

    def batch(self, window: Window, lagged: Sequence[results.Source]) -> Batch:
        """`lagged` are the sources with the lags that have been found so far."""
        tracks = _with_headings(window.tracks) if self._headings else window.tracks
        digits = dict.fromkeys(tracks.axes, 6 if "z" in tracks.axes else 3)
        digits |= {f"sigma_{axis}": 7 for axis in "xyz"}
        digits |= {"time": 7, "error_px": 3, "confidence": 4, "heading_deg": 2}
        views, rejected = [], []
        for camera, (seen, source) in enumerate(zip(window.cameras, self._sources, strict=True)):
            views.append(_view(seen, source.offset))
            rows = _rejected(seen.rejected, source.offset, lagged[camera])
            rejected.append(self._unrepeated(camera, rows))
        return Batch(Tracks(tracks.timed(self._fps).table.round(digits)), views, rejected)


def streamed_paths(folder: Path, names: Sequence[str]) -> list[Path]:
    """The files that a `BatchWriter` fills."""
    views = (results.view_path(folder, name) for name in names)
    return [folder / results.TRACKS, folder / results.REJECTED, *views]


class BatchWriter:
    """The files take their places when `stack` closes."""

    def __init__(self, stack: ExitStack, folder: Path, names: Sequence[str]) -> None:
        self._names, self._paths = names, streamed_paths(folder, names)
        self._files = [
            stack.enter_context(stack.enter_context(replacing(path)).open("wb"))
            for path in self._paths[:2]
        ]
        self._views = [stack.enter_context(results.writing_view(p)) for p in self._paths[2:]]

    def add(self, batch: Batch) -> None:
        tables = batch.tracks, batch.rejected_tracks(self._names)
        for file, path, tracks in zip(self._files, self._paths, tables, strict=False):
            file.write(tracks_bytes(tracks, path, header=not file.tell()))
        for writer, view in zip(self._views, batch.views, strict=True):
            writer.add_table(view)
