"""What several cameras saw, joined on track, keypoint and frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats, Ints, Mask, is_seen
from wingtrace.core.errors import listing, warn
from wingtrace.core.limits import require_cameras, require_table
from wingtrace.core.tracks import Label, Tracks


@dataclass(frozen=True, eq=False)
class Views:
    """Row i is `labels[series[i]]` at `frames[i]`. Rows are sorted by series, then frame."""

    labels: list[Label]
    series: Ints
    frames: Ints
    pixels: Floats  # (cameras, rows, 2), NaN where unseen
    confidence: Floats | None  # (cameras, rows), NaN where the source gives none
    frame_count: int

    @classmethod
    def of_grid(cls, grid: Floats, confidence: Floats | None = None) -> "Views":
        """From (cameras, frames, points, 2) pixels."""
        series, frames = np.nonzero(is_seen(grid).any(axis=0).T)
        weights = None if confidence is None else confidence[:, frames, series]
        labels = [Label(str(number)) for number in range(grid.shape[2])]
        return cls(labels, series, frames, grid[:, frames, series], weights, grid.shape[1])

    @property
    def kinds(self) -> Ints:
        """Each row's keypoint, numbered."""
        numbers: Ints = pd.factorize(pd.Index([label.keypoint for label in self.labels]))[0]
        return numbers[self.series]

    def rows(self, kept: Mask) -> "Views":
        weights = None if self.confidence is None else self.confidence[:, kept]
        picked = self.series[kept], self.frames[kept], self.pixels[:, kept]
        return Views(self.labels, *picked, weights, self.frame_count)

    def drop_unlikely(self, least_confidence: float) -> "Views":
        if self.confidence is None:
            return self
        is_unlikely = (self.confidence < least_confidence)[..., None]
        return replace(self, pixels=np.where(is_unlikely, np.nan, self.pixels))

    def differences(self, order: int) -> Floats:
        """The pixels' differences of this order, over consecutive frames of one series."""
        is_run = self.series[order:] == self.series[:-order]
        is_run &= self.frames[order:] == self.frames[:-order] + order
        return np.diff(self.pixels, order, axis=1)[:, is_run]

    def until(self, stop: int) -> "Views":
        return replace(self.rows(self.frames < stop), frame_count=stop)

    def with_gaps(self, longest: int) -> "Views":
        """Add an empty row for each frame of every gap up to `longest` frames."""
        jumps = np.diff(self.frames, append=0)
        bridged = (np.diff(self.series, append=-1) == 0) & (jumps <= longest + 1)
        spans = np.where(bridged, jumps, 1)
        old_rows = np.cumsum(spans) - spans
        source = np.repeat(np.arange(len(spans)), spans)

        def spread(values: Floats) -> Floats:
            wider = np.full((len(values), len(source), *values.shape[2:]), np.nan)
            wider[:, old_rows] = values
            return wider

        return replace(
            self,
            series=self.series[source],
            frames=self.frames[source] + np.arange(len(source)) - old_rows[source],
            pixels=spread(self.pixels),
            confidence=None if self.confidence is None else spread(self.confidence),
        )

    def grid(self) -> Floats:
        """Give the pixels as (cameras, frames, labels, 2)."""
        require_table(self.frame_count, 2 * len(self.pixels) * len(self.labels))
        grid = np.full((len(self.pixels), self.frame_count, len(self.labels), 2), np.nan)
        grid[:, self.frames, self.series] = self.pixels
        return grid

    def placed(
        self, points: Floats, used: Mask, error_px: Floats, sigma: Floats | None = None
    ) -> Tracks:
        """Tracks of each row's point in space, which the (cameras, rows) views `used` gave."""
        views = used.sum(axis=0, dtype=np.float64)
        extras = {"views": views, "error_px": error_px}
        if self.confidence is not None:
            weights = np.where(used, np.nan_to_num(self.confidence, nan=1.0), 0.0)
            extras["confidence"] = weights.sum(axis=0) / np.maximum(views, 1)
        if sigma is not None:
            extras |= dict(zip(("sigma_x", "sigma_y", "sigma_z"), sigma.T, strict=True))
        return Tracks.from_entries(
            self.labels, self.series, self.frames, points, self.frame_count, extras
        )

    def to_tracks(self, cameras: Sequence[str]) -> Tracks:
        """One table with a `camera` column."""
        labels = [replace(label, camera=name) for name in cameras for label in self.labels]
        row, camera = np.nonzero(is_seen(self.pixels).T)
        extras = None if self.confidence is None else {"confidence": self.confidence[camera, row]}
        series = camera * len(self.labels) + self.series[row]
        return Tracks.from_entries(
            labels, series, self.frames[row], self.pixels[camera, row], self.frame_count, extras
        )


def _renumber_tracks(labels: Sequence[Sequence[Label]]) -> list[list[Label]]:
    """Where the views name the same animals, the names decide which track is which."""
    names = [{label.individual for label in view} for view in labels if view]
    if not names or any(None in view for view in names) or not set.intersection(*names):
        return [[replace(label, individual=None) for label in view] for view in labels]
    every = dict.fromkeys(label.individual for view in labels for label in view)
    numbers = {name: number for number, name in enumerate(every)}
    return [[replace(label, track=numbers[label.individual]) for label in view] for view in labels]


def join_views(views: Sequence[Tracks]) -> Views:
    """Join one Tracks of pixels for each camera."""
    require_cameras(len(views))
    view_labels, view_series = zip(*(view.series() for view in views), strict=True)
    renumbered = _renumber_tracks(view_labels)
    keypoints = pd.Index([name for view in views for name in view.keypoints])
    if len(views) > 1 and len(lonely := keypoints.drop_duplicates(keep=False)):
        warn(f"only one camera has a keypoint called {listing(lonely)}, so it cannot be placed.")
    order = {name: index for index, name in enumerate(keypoints.unique())}
    labels = sorted(
        {label for view in renumbered for label in view},
        key=lambda label: (label.track, order[label.keypoint]),
    )
    index = {label: number for number, label in enumerate(labels)}
    frame_count = max(view.length for view in views)
    first = min(int(view.frames.min(initial=0)) for view in views)
    span = max(frame_count - first, 1)
    keys = [
        np.array([index[label] for label in named], np.int64)[series] * span + view.frames - first
        for view, named, series in zip(views, renumbered, view_series, strict=True)
    ]
    joined, rows = np.unique(np.concatenate(keys), return_inverse=True)
    pixels = np.full((len(views), len(joined), 2), np.nan)
    has_confidence = any("confidence" in view.table for view in views)
    confidence = np.full(pixels.shape[:2], np.nan) if has_confidence else None
    view_rows = np.split(rows, np.cumsum([len(view) for view in views])[:-1])
    for camera, (view, where) in enumerate(zip(views, view_rows, strict=True)):
        pixels[camera, where] = view.positions
        if confidence is not None and "confidence" in view.table:
            confidence[camera, where] = view.table["confidence"]
    return Views(labels, joined // span, joined % span + first, pixels, confidence, frame_count)
