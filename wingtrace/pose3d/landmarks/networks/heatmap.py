"""Spotting the animal in the whole image, then its landmarks in a crop around it.

The scales and windows of the two networks, chosen from the labels.

What a map of scores means: how it is trained, and how places are read from it.

One softmax runs over all of a map's cells and one more outcome, "not here", whose score is 0.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor
from torch.nn import functional

from wingtrace.core.arrays import Floats, Image, batched, length_of, spread_evenly
from wingtrace.core.landmarks import CANDIDATES, Labelled, Peaks, boxes_around
from wingtrace.core.state import State
from wingtrace.core.tensors import arrays_of, floats, tensors_of
from wingtrace.pose3d.landmarks.confidence import Odds, Shapes
from wingtrace.pose3d.landmarks.methods import Training
from wingtrace.pose3d.landmarks.networks.backbone import Network
from wingtrace.pose3d.landmarks.networks.crops import Exposure, Window, cut, in_image, placed

_NATURAL_PX = 128.0  # an animal of this size is seen as it is; others are scaled half-way to it
_LARGEST_PX, _MOST_ENLARGED, _MARGIN = 320.0, 2.5, 1.25
_SPOTTED_PX, _SPOTTING_WINDOW_PX = 36.0, 192

_SIGMA_CELLS = 1.0
_RADIUS = 3  # of the cells around a peak that give its position and its probability
_UNLABELLED = 0.3  # the weight of a missing label as evidence that the landmark is not there

_BATCH = 8
_TILE_PX = 1024  # a whole image is searched in pieces, to bound the memory
_SLACK_PX = 16  # added to the trained window, since the animal is never exactly in its middle
_PLAINLY = 0.7
_OFF_CENTRE = 0.12  # of the window: beyond this the animal is looked at again


@dataclass(frozen=True)
class Layout:
    """`wide` is the window that spots the animal; None if `close` holds the whole image."""

    close: Window
    wide: Window | None
    exposure: Exposure

    def settings(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_settings(cls, stored: dict[str, Any]) -> "Layout":
        def window(own: dict[str, Any]) -> Window:
            return Window((int(own["size"][0]), int(own["size"][1])), float(own["scale"]))

        wide = window(stored["wide"]) if stored["wide"] else None
        return cls(window(stored["close"]), wide, Exposure(**stored["exposure"]))


def window_over(reach: Floats, scale: float) -> Window:
    """In whole cells of the coarsest map."""
    width, height = np.maximum(np.ceil(reach * scale / 16), 3).astype(np.int64) * 16
    return Window((int(width), int(height)), scale)


def layout_for(labelled: Labelled, turns_freely: bool) -> Layout:
    size_px, (low, high) = labelled.size_px, boxes_around(labelled.points)
    frame = np.max([image.shape[1::-1] for image in labelled.images], axis=0)
    extents = np.tile(length_of(high - low)[:, None], 2) if turns_freely else high - low
    extent = np.maximum(np.quantile(extents, 0.95, axis=0), 0.6 * size_px)
    largest_px = max(size_px, float(extent.max()))
    scale = min((_NATURAL_PX / size_px) ** 0.5, _LARGEST_PX / largest_px, _MOST_ENLARGED)
    close = window_over(np.minimum(_MARGIN * extent, frame), scale)
    wide = None
    if close.reach.prod() > 0.6 * frame.prod():
        close = window_over(frame, scale)
    else:
        far = min(_SPOTTED_PX / size_px, 1.0)
        wide = window_over(np.minimum(frame, _SPOTTING_WINDOW_PX / far), far)
    greys = np.array(
        [
            (crop.mean(), crop.std())
            for row in spread_evenly(np.arange(len(labelled)), 30)
            for image in [labelled.images[row]]
            for crop in [cut(image, close, close.centre_within(image, (low + high)[row] / 2), 128)]
        ]
    )
    middle, deviation = np.median(greys, axis=0)
    return Layout(close, wide, Exposure(round(middle), float(np.clip(2 * deviation, 16, 128))))


def _miss_cells(scores: Tensor, across: Tensor, down: Tensor) -> Tensor:
    """How far the map's mean lies from the truth, within the cells around it."""
    near = (across.abs() <= _RADIUS + 0.5)[:, :, None] & (down.abs() <= _RADIUS + 0.5)[..., None]
    shares = scores.masked_fill(~near, -1e4).flatten(2).softmax(dim=-1).view_as(scores)
    x, y = (shares.sum(dim=2) * across).sum(dim=-1), (shares.sum(dim=3) * down).sum(dim=-1)
    return (x * x + y * y + 0.01).sqrt()


def map_loss(scores: Tensor, cells: Tensor) -> Tensor:
    """Of (crops, landmarks, rows, columns) scores; `cells` is the truth as (x, y), or NaN."""
    rows, columns = scores.shape[2:]
    labelled = cells[..., 0].isfinite()
    cells = cells.nan_to_num(-1e3)
    inside = ((cells > -0.5) & (cells < cells.new_tensor([columns, rows]) - 0.25)).all(dim=-1)
    across, down = (
        torch.arange(count, device=cells.device) - cells[..., axis, None]
        for axis, count in enumerate((columns, rows))
    )
    bell_x, bell_y = ((-0.5 * (gap / _SIGMA_CELLS) ** 2).softmax(dim=-1) for gap in (across, down))
    scores = scores.contiguous()
    at_truth = ((scores * bell_x[:, :, None]).sum(dim=-1) * bell_y).sum(dim=-1)
    total = functional.softplus(scores.flatten(2).logsumexp(dim=-1))
    losses = total - torch.where(inside, at_truth, 0.0)
    losses = losses + torch.where(inside, _miss_cells(scores, across, down), 0.0)
    return (losses * torch.where(labelled, 1.0, _UNLABELLED)).mean()


def peaks_in(scores: Tensor, count: int) -> tuple[Floats, Floats]:
    """The best `count` places in each map, as (x, y) cells, and the probability of each."""
    crops, landmarks, rows, columns = scores.shape
    scores = scores.contiguous().view(-1, rows, columns)
    total = functional.softplus(scores.flatten(1).logsumexp(dim=-1))
    remaining = functional.pad(scores, [_RADIUS] * 4, value=-1e4).flatten(1)
    wide = columns + 2 * _RADIUS
    steps = torch.arange(-_RADIUS, _RADIUS + 1, device=scores.device)
    around = torch.cartesian_prod(steps, steps)
    places, masses = [], []
    for _ in range(count):
        top = remaining.argmax(dim=1, keepdim=True)
        cells = (top + around[:, 0] + wide * around[:, 1]).clamp(0, remaining.shape[1] - 1)
        near = remaining.gather(1, cells)
        remaining.scatter_(1, cells, -1e4)
        offset = near.softmax(dim=1) @ around.to(near.dtype)
        places.append(torch.cat([top % wide, top // wide], dim=1) - _RADIUS + offset)
        masses.append(near.logsumexp(dim=1) - total)
    mass, order = torch.stack(masses, dim=1).sort(descending=True, stable=True)
    place = torch.stack(places, dim=1).take_along_dim(order[..., None], dim=1)
    shape = (crops, landmarks, count)
    return floats(place).reshape(*shape, 2), np.exp(floats(mass)).reshape(shape)


@dataclass(eq=False)
class HeatmapFinder:
    layout: Layout
    shapes: Shapes
    odds: Odds = field(default_factory=Odds)
    held_out_px: float | None = None

    def __post_init__(self) -> None:
        self.marker = Network(len(self.shapes.mean) // 2, blocks=11, stride=4, width=48)
        self.spotter = Network(1, blocks=6, stride=8, width=32)
        for network in (self.marker, self.spotter):
            placed(network.eval())

    @classmethod
    def trained(cls, labelled: Labelled, training: Training) -> Self:
        from wingtrace.pose3d.landmarks.networks.heatmap_training import trained

        return trained(cls, labelled, training)

    @classmethod
    def restored(cls, state: State) -> Self:
        own = state.settings
        layout, odds = Layout.from_settings(own["layout"]), Odds(**own["odds"])
        shapes = Shapes(
            state.arrays["shapes.mean"], state.arrays["shapes.covariance"], own["near_px"]
        )
        finder = cls(layout, shapes, odds, own["held_out_px"])
        finder.marker.load_state_dict(tensors_of(state.arrays, "marker"))
        if layout.wide:
            finder.spotter.load_state_dict(tensors_of(state.arrays, "spotter"))
        return finder

    def state(self) -> State:
        settings = {
            "layout": self.layout.settings(),
            "near_px": self.shapes.near_px,
            "odds": asdict(self.odds),
            "held_out_px": self.held_out_px,
        }
        spotter = arrays_of(self.spotter.state_dict(), "spotter") if self.layout.wide else {}
        shapes = {"shapes.mean": self.shapes.mean, "shapes.covariance": self.shapes.covariance}
        return State(settings, arrays_of(self.marker.state_dict(), "marker") | spotter | shapes)

    def find(self, images: Iterable[Image]) -> Iterator[Peaks]:
        for positions, scores in self.scored(images):
            yield Peaks(positions, self.odds(scores))

    def scored(self, images: Iterable[Image]) -> Iterator[tuple[Floats, Floats]]:
        """Candidate positions with their raw log odds."""
        last = None
        for batch in batched(images, _BATCH):
            centres = self._spotted(batch, last)
            last = centres[-1]
            positions, chances = self.shapes.reranked(*self._marked(batch, centres))
            yield positions, logit(np.clip(chances, 1e-9, 1 - 1e-5))

    def _look(
        self, network: Network, window: Window, images: Sequence[Image], centres: Floats, count: int
    ) -> tuple[Floats, Floats]:
        exposure = self.layout.exposure
        crops = [cut(i, window, at, exposure.middle) for i, at in zip(images, centres, strict=True)]
        with torch.inference_mode():
            cells, scores = peaks_in(network(exposure.batch(crops)), count)
        return in_image(cells * network.stride, window, centres), scores

    def _spotted(self, images: Sequence[Image], last: Floats | None) -> Floats:
        """The animal's middle in each image: near where it last was, if it is plainly there."""
        wide = self.layout.wide
        if wide is None:
            return np.array([(np.array(image.shape[1::-1]) - 1) / 2 for image in images])
        last = self._searched(wide, images[0]) if last is None else last
        near = np.array([wide.centre_within(image, last) for image in images])
        places, scores = self._look(self.spotter, wide, images, near, 1)
        centres = places[:, 0, 0]
        for index, image in enumerate(images):
            is_at_edge = (np.abs(centres[index] - near[index]) > 0.4 * wide.reach).any()
            if not wide.covers(image) and (scores[index, 0, 0] < _PLAINLY or is_at_edge):
                centres[index] = self._searched(wide, image)
        return centres

    def _searched(self, wide: Window, image: Image) -> Floats:
        size = np.array(image.shape[1::-1])
        tiles = np.ceil(size * wide.scale / _TILE_PX).astype(np.int64)
        overlap = np.where(tiles > 1, wide.reach / 2, 0)
        window = window_over(size / tiles + overlap, wide.scale)
        best: Floats = (size - 1) / 2
        most = -np.inf
        for tile in np.ndindex(*tiles):
            middle = (np.array(tile) + 0.5) * size / tiles - 0.5
            places, scores = self._look(self.spotter, window, [image], middle[None], 1)
            if scores[0, 0, 0] > most:
                best, most = places[0, 0, 0], scores[0, 0, 0]
        return best

    def _marked(self, images: Sequence[Image], centres: Floats) -> tuple[Floats, Floats]:
        close = self.layout.close
        if self.layout.wide is None:
            largest = np.max([image.shape[1::-1] for image in images], axis=0)
            whole = window_over(largest, close.scale)
            return self._look(self.marker, whole, images, centres, CANDIDATES)
        window = Window((close.size[0] + _SLACK_PX, close.size[1] + _SLACK_PX), close.scale)
        places, scores = self._look(self.marker, window, images, centres, CANDIDATES)
        middles = np.mean(boxes_around(places[:, :, 0]), axis=0)
        again = np.flatnonzero((np.abs(middles - centres) > _OFF_CENTRE * close.reach).any(axis=1))
        if len(again):
            others = [images[index] for index in again.tolist()]
            moved, rescored = self._look(self.marker, window, others, middles[again], CANDIDATES)
            better = rescored[..., 0].sum(axis=1) > scores[again, :, 0].sum(axis=1)
            places[again[better]], scores[again[better]] = moved[better], rescored[better]
        return places, scores
