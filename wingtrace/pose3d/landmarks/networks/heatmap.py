"""The `heatmap` method: a spotter network finds the animal, and a marker network its landmarks.

One softmax runs over all of a heatmap's cells and one more outcome, "not here", whose score is 0.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor
from torch.nn import functional

from wingtrace.core.arrays import Floats, Image, Ints, batched, norm, sample_evenly
from wingtrace.core.landmarks import CANDIDATES, LabelledImages, Peaks, bounding_boxes, near_px
from wingtrace.core.names import find_mirror_partners
from wingtrace.core.state import ModelState
from wingtrace.core.tensors import device, seed_torch, to_arrays, to_floats, to_tensor, to_tensors
from wingtrace.pose3d.landmarks.confidence import Odds, ShapePrior, split_held_out
from wingtrace.pose3d.landmarks.methods import Training
from wingtrace.pose3d.landmarks.networks.backbone import (
    HeatmapNetwork,
    load_installed_weights,
    load_timm_weights,
)
from wingtrace.pose3d.landmarks.networks.crops import (
    Augmentation,
    Crops,
    Normalisation,
    Window,
    can_mirror,
    cut_window,
    image_centre,
    move_to_device,
    turn_range_deg,
    window_to_image,
)
from wingtrace.pose3d.landmarks.networks.descent import VALIDATE_AT, Descent

# The animal's size at the networks' inputs. Larger is more precise, and slower.
_NATURAL_PX = 128.0  # an animal of this size is seen as it is; others are scaled half-way to it
_MAX_SIZE_PX, _MAX_ZOOM = 320.0, 2.5  # the largest animal after scaling; the most scaling
_WINDOW_SIZES = 1.25  # the marker's window, in sizes of the animal
_SPOTTED_PX, _SPOTTING_WINDOW_PX = 36.0, 192  # the animal and the window, for the spotter

_SIGMA_CELLS = 1.0  # of the Gaussian that a heatmap is trained toward
_PEAK_CELLS = 3  # either side of a peak, which give its position and its probability
_UNLABELLED_WEIGHT = 0.3  # of a missing label, as evidence that the landmark is absent
_SPOTTER_SHARE, _SPOTTER_STEPS = 0.2, 300  # of the budget; it ends at whichever comes first
_RATE, _PRETRAINED_RATE, _DECAY = 8e-3, 5e-3, 0.05  # AdamW's, for the decoder and the backbone
_AUGMENTATION = Augmentation(
    shift=0.1, zoom=1.15, stretch=1.08, light=1.0, elsewhere=0.05, cover=0.3
)

_BATCH, _TILE_PX = 8, 1024  # images at once, and the pieces of a large one: both bound the memory
_SLACK_PX = 16  # added to the trained window, since the animal is never exactly in its middle
_MIN_SPOTTED = 0.7  # the probability below which the whole image is searched
_OFF_CENTRE = 0.12  # of the window: an animal further off is cropped again


@dataclass(frozen=True)
class _Inputs:
    """What the two networks see. The field names, nested ones too, are keys of stored models."""

    close: Window  # the marker's
    wide: Window | None  # the spotter's; None if `close` holds the whole image
    exposure: Normalisation

    @classmethod
    def from_settings(cls, stored: dict[str, Any]) -> Self:
        def window(entry: dict[str, Any]) -> Window:
            return Window((int(entry["size"][0]), int(entry["size"][1])), float(entry["scale"]))

        wide = window(stored["wide"]) if stored["wide"] else None
        return cls(window(stored["close"]), wide, Normalisation(**stored["exposure"]))


def _cover_with_window(reach: Floats, scale: float) -> Window:
    """Make a window that covers `reach`, in whole cells of the coarsest feature map."""
    width, height = np.maximum(np.ceil(reach * scale / 16), 3).astype(np.int64) * 16
    return Window((int(width), int(height)), scale)


def _choose_inputs(labelled: LabelledImages, turns_freely: bool) -> _Inputs:
    size_px, (low, high) = labelled.size_px, bounding_boxes(labelled.points)
    frame = np.max([image.shape[1::-1] for image in labelled.images], axis=0)
    extents = np.tile(norm(high - low)[:, None], 2) if turns_freely else high - low
    extent = np.maximum(np.quantile(extents, 0.95, axis=0), 0.6 * size_px)
    largest_px = max(size_px, float(extent.max()))
    scale = min((_NATURAL_PX / size_px) ** 0.5, _MAX_SIZE_PX / largest_px, _MAX_ZOOM)
    close = _cover_with_window(np.minimum(_WINDOW_SIZES * extent, frame), scale)
    wide = None
    if close.reach.prod() > 0.6 * frame.prod():
        close = _cover_with_window(frame, scale)
    else:
        far = min(_SPOTTED_PX / size_px, 1.0)
        wide = _cover_with_window(np.minimum(frame, _SPOTTING_WINDOW_PX / far), far)
    greys = []
    for row in sample_evenly(np.arange(len(labelled)), 30):
        image = labelled.images[row]
        crop = cut_window(image, close, close.centre_within(image, (low + high)[row] / 2), 128)
        greys.append((crop.mean(), crop.std()))
    middle, deviation = np.median(greys, axis=0)
    return _Inputs(
        close, wide, Normalisation(round(middle), float(np.clip(2 * deviation, 16, 128)))
    )


def _soft_argmax_error(scores: Tensor, across: Tensor, down: Tensor) -> Tensor:
    """Measure how far the soft argmax of the cells around the truth lies from it."""
    near = (across.abs() <= _PEAK_CELLS + 0.5)[:, :, None] & (down.abs() <= _PEAK_CELLS + 0.5)[
        ..., None
    ]
    shares = scores.masked_fill(~near, -1e4).flatten(2).softmax(dim=-1).view_as(scores)
    x, y = (shares.sum(dim=2) * across).sum(dim=-1), (shares.sum(dim=3) * down).sum(dim=-1)
    return (x * x + y * y + 0.01).sqrt()


def heatmap_loss(scores: Tensor, cells: Tensor) -> Tensor:
    """Score (crops, landmarks, rows, columns) logits against the true (x, y) `cells`, or NaN."""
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
    losses = losses + torch.where(inside, _soft_argmax_error(scores, across, down), 0.0)
    return (losses * torch.where(labelled, 1.0, _UNLABELLED_WEIGHT)).mean()


def find_peaks(scores: Tensor, count: int) -> tuple[Floats, Floats]:
    """Find the best `count` places in each heatmap, as (x, y) cells, and their probabilities."""
    crops, landmarks, rows, columns = scores.shape
    scores = scores.contiguous().view(-1, rows, columns)
    total = functional.softplus(scores.flatten(1).logsumexp(dim=-1))
    remaining = functional.pad(scores, [_PEAK_CELLS] * 4, value=-1e4).flatten(1)
    wide = columns + 2 * _PEAK_CELLS
    steps = torch.arange(-_PEAK_CELLS, _PEAK_CELLS + 1, device=scores.device)
    around = torch.cartesian_prod(steps, steps)
    places, masses = [], []
    for _ in range(count):
        top = remaining.argmax(dim=1, keepdim=True)
        cells = (top + around[:, 0] + wide * around[:, 1]).clamp(0, remaining.shape[1] - 1)
        near = remaining.gather(1, cells)
        remaining.scatter_(1, cells, -1e4)
        offset = near.softmax(dim=1) @ around.to(near.dtype)
        places.append(torch.cat([top % wide, top // wide], dim=1) - _PEAK_CELLS + offset)
        masses.append(near.logsumexp(dim=1) - total)
    mass, order = torch.stack(masses, dim=1).sort(descending=True, stable=True)
    place = torch.stack(places, dim=1).take_along_dim(order[..., None], dim=1)
    shape = (crops, landmarks, count)
    return to_floats(place).reshape(*shape, 2), np.exp(to_floats(mass)).reshape(shape)


@dataclass(eq=False)
class HeatmapFinder:
    inputs: _Inputs
    shapes: ShapePrior
    odds: Odds = field(default_factory=Odds)
    held_out_px: float | None = None

    def __post_init__(self) -> None:
        self.marker = HeatmapNetwork(len(self.shapes.mean) // 2, blocks=11, stride=4, width=48)
        self.spotter = HeatmapNetwork(1, blocks=6, stride=8, width=32)
        for network in (self.marker, self.spotter):
            move_to_device(network.eval())

    @classmethod
    def trained(cls, labelled: LabelledImages, training: Training) -> Self:
        descent, options = Descent(training), training.options
        turn_deg, partners = (
            turn_range_deg(labelled.points),
            find_mirror_partners(labelled.landmarks),
        )
        turns_freely = turn_deg == 180
        if training.resume:
            finder = cls.from_state(training.resume)
        else:
            shapes = ShapePrior.fit(labelled.points, near_px(labelled.size_px), turns_freely)
            with seed_torch(training.seed):
                finder = cls(_choose_inputs(labelled, turns_freely), shapes)
            for network in (finder.spotter, finder.marker):
                if "weights" in options:
                    load_timm_weights(network.backbone, options["weights"])
                else:
                    load_installed_weights(network.backbone)
        if (mirrors := options.get("mirror")) is None:
            mirrors = can_mirror(labelled.points, partners, turns_freely)
        augmentation = replace(
            _AUGMENTATION, turn_deg=turn_deg, partners=partners if mirrors else None
        )
        _train_networks(finder, labelled, augmentation, descent)
        finder.spotter.eval()
        finder.marker.eval()
        return finder

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        stored, arrays = state.settings, state.arrays
        inputs, odds = _Inputs.from_settings(stored["layout"]), Odds(**stored["odds"])
        shapes = ShapePrior(arrays["shapes.mean"], arrays["shapes.covariance"], stored["near_px"])
        finder = cls(inputs, shapes, odds, stored["held_out_px"])
        finder.marker.load_state_dict(to_tensors(arrays, "marker"))
        if inputs.wide:
            finder.spotter.load_state_dict(to_tensors(arrays, "spotter"))
        return finder

    def state(self) -> ModelState:
        settings = {
            "layout": asdict(self.inputs),
            "near_px": self.shapes.near_px,
            "odds": asdict(self.odds),
            "held_out_px": self.held_out_px,
        }
        spotter = to_arrays(self.spotter.state_dict(), "spotter") if self.inputs.wide else {}
        shapes = {"shapes.mean": self.shapes.mean, "shapes.covariance": self.shapes.covariance}
        return ModelState(
            settings, to_arrays(self.marker.state_dict(), "marker") | spotter | shapes
        )

    def find(self, images: Iterable[Image]) -> Iterator[Peaks]:
        for positions, scores in self._score(images):
            yield Peaks(positions, self.odds(scores))

    def calibrate(self, held: LabelledImages, size_px: float) -> None:
        """Measure the error on held-out images, and make the confidence a probability."""
        self.marker.eval()
        positions, scores = map(np.concatenate, zip(*self._score(held.images), strict=True))
        self.odds = Odds().refit(scores, positions, held.points, near_px(size_px))
        self.held_out_px = float(np.nanmean(norm(positions[:, :, 0] - held.points)))

    def _score(self, images: Iterable[Image]) -> Iterator[tuple[Floats, Floats]]:
        """Yield candidate positions with their raw log odds."""
        last = None
        for batch in batched(images, _BATCH):
            centres = self._spot(batch, last)
            last = centres[-1]
            positions, probabilities = self.shapes.rerank(*self._mark(batch, centres))
            yield positions, logit(np.clip(probabilities, 1e-9, 1 - 1e-5))

    def _run(
        self,
        network: HeatmapNetwork,
        window: Window,
        images: Sequence[Image],
        centres: Floats,
        count: int,
    ) -> tuple[Floats, Floats]:
        exposure = self.inputs.exposure
        crops = [
            cut_window(i, window, at, exposure.middle)
            for i, at in zip(images, centres, strict=True)
        ]
        with torch.inference_mode():
            cells, scores = find_peaks(network(exposure.batch(crops)), count)
        return window_to_image(cells * network.stride, window, centres), scores

    def _spot(self, images: Sequence[Image], last: Floats | None) -> Floats:
        """Find the animal's middle in each image, looking first near where it last was."""
        wide = self.inputs.wide
        if wide is None:
            return np.array([image_centre(image) for image in images])
        last = self._search(wide, images[0]) if last is None else last
        near = np.array([wide.centre_within(image, last) for image in images])
        places, scores = self._run(self.spotter, wide, images, near, 1)
        centres = places[:, 0, 0]
        for index, image in enumerate(images):
            is_at_edge = (np.abs(centres[index] - near[index]) > 0.4 * wide.reach).any()
            if not wide.covers(image) and (scores[index, 0, 0] < _MIN_SPOTTED or is_at_edge):
                centres[index] = self._search(wide, image)
        return centres

    def _search(self, wide: Window, image: Image) -> Floats:
        size = np.array(image.shape[1::-1])
        tiles = np.ceil(size * wide.scale / _TILE_PX).astype(np.int64)
        overlap = np.where(tiles > 1, wide.reach / 2, 0)
        window = _cover_with_window(size / tiles + overlap, wide.scale)
        best, most = image_centre(image), -np.inf
        for tile in np.ndindex(*tiles):
            middle = (np.array(tile) + 0.5) * size / tiles - 0.5
            places, scores = self._run(self.spotter, window, [image], middle[None], 1)
            if scores[0, 0, 0] > most:
                best, most = places[0, 0, 0], scores[0, 0, 0]
        return best

    def _mark(self, images: Sequence[Image], centres: Floats) -> tuple[Floats, Floats]:
        close = self.inputs.close
        if self.inputs.wide is None:
            largest = np.max([image.shape[1::-1] for image in images], axis=0)
            whole = _cover_with_window(largest, close.scale)
            return self._run(self.marker, whole, images, centres, CANDIDATES)
        window = Window((close.size[0] + _SLACK_PX, close.size[1] + _SLACK_PX), close.scale)
        places, scores = self._run(self.marker, window, images, centres, CANDIDATES)
        middles = np.mean(bounding_boxes(places[:, :, 0]), axis=0)
        again = np.flatnonzero((np.abs(middles - centres) > _OFF_CENTRE * close.reach).any(axis=1))
        if len(again):
            others = [images[index] for index in again.tolist()]
            moved, rescored = self._run(self.marker, window, others, middles[again], CANDIDATES)
            better = rescored[..., 0].sum(axis=1) > scores[again, :, 0].sum(axis=1)
            places[again[better]], scores[again[better]] = moved[better], rescored[better]
        return places, scores


def _parameter_groups(network: HeatmapNetwork) -> list[dict[str, Any]]:
    backbone, decoder = list[Tensor](), list[Tensor]()
    for name, weight in network.named_parameters():
        if weight.requires_grad:
            (backbone if name.startswith("backbone") else decoder).append(weight)
    return [
        {"params": backbone, "lr": _PRETRAINED_RATE, "weight_decay": _DECAY},
        {"params": decoder, "lr": _RATE, "weight_decay": _DECAY},
    ]


def _train_networks(
    finder: HeatmapFinder, labelled: LabelledImages, augmentation: Augmentation, descent: Descent
) -> None:
    """Train the spotter and then the marker, which is validated before it sees all images."""
    inputs, (fitted, held) = finder.inputs, split_held_out(labelled)
    fill, everything = inputs.exposure.middle, np.arange(len(labelled))
    # Many small steps get further in a CPU's minutes than a few large ones.
    batch = 4 if device().type == "cpu" else 16

    def batch_loss(
        network: HeatmapNetwork, crops: Crops, rows: Ints, rng: np.random.Generator
    ) -> Tensor:
        images, points = crops.batch(rng, rows, batch)
        scores = network.train()(inputs.exposure.batch(images))
        return heatmap_loss(scores, to_tensor(points / network.stride))

    centres = np.mean(bounding_boxes(labelled.points), axis=0)
    if inputs.wide is None:
        centres = np.array([image_centre(image) for image in labelled.images])
    elif not descent.is_past("spotter"):
        roaming = replace(augmentation, shift=0.4, elsewhere=0.4, partners=None, cover=0.0)
        crops = Crops(labelled.images, centres[:, None], inputs.wide, roaming, fill)
        descent.begin_stage("spotter", _parameter_groups(finder.spotter))
        loss = partial(batch_loss, finder.spotter, crops, everything)
        if not descent.run(loss, finder.state, end=_SPOTTER_SHARE, max_steps=_SPOTTER_STEPS):
            return
        finder.spotter.eval()
    crops = Crops(labelled.images, labelled.points, inputs.close, augmentation, fill, centres)
    descent.begin_stage("marker", _parameter_groups(finder.marker))
    if finder.held_out_px is None:
        if not descent.run(
            partial(batch_loss, finder.marker, crops, fitted), finder.state, VALIDATE_AT
        ):
            return
        finder.calibrate(labelled.subset(held), labelled.size_px)
    late = np.concatenate([everything, held])  # the new images come twice as often
    descent.run(partial(batch_loss, finder.marker, crops, late), finder.state)
