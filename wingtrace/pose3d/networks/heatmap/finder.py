"""Spotting the animal in the whole image, then its landmarks in a crop around it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Self

import numpy as np
import torch
from scipy.special import logit

from wingtrace.core.arrays import Floats, Image, batched
from wingtrace.core.landmarks import CANDIDATES, Labelled, Peaks, boxes_around
from wingtrace.core.state import State
from wingtrace.core.tensors import arrays_of, tensors_of
from wingtrace.pose3d.landmarks.confidence import Odds
from wingtrace.pose3d.landmarks.interface import Training
from wingtrace.pose3d.landmarks.shapes import Shapes
from wingtrace.pose3d.networks.crops import Window, cut, in_image
from wingtrace.pose3d.networks.heatmap.layout import Layout, window_over
from wingtrace.pose3d.networks.heatmap.maps import peaks_in
from wingtrace.pose3d.networks.heatmap.network import Network
from wingtrace.pose3d.networks.images import placed

_BATCH = 8
_TILE_PX = 1024  # a whole image is searched in pieces, to bound the memory
_SLACK_PX = 16  # added to the trained window, since the animal is never exactly in its middle
_PLAINLY = 0.7
_OFF_CENTRE = 0.12  # of the window: beyond this the animal is looked at again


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
        from wingtrace.pose3d.networks.heatmap.training import trained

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
