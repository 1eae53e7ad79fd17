"""The `vgg` method (Breslav 2016, chapter 6): VGG-16's first layers, and a linear regression."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from wingtrace.core.arrays import Floats, Image, batched, norm, sample_evenly
from wingtrace.core.choices import Initialisation
from wingtrace.core.errors import InputError, listing
from wingtrace.core.landmarks import CANDIDATES, LabelledImages, Peaks, bounding_boxes, near_px
from wingtrace.core.state import ModelState
from wingtrace.core.tensors import (
    device,
    load_weights,
    seed_torch,
    to_arrays,
    to_floats,
    to_tensor,
    to_tensors,
)
from wingtrace.pose3d.landmarks.confidence import split_held_out
from wingtrace.pose3d.landmarks.methods import Training
from wingtrace.pose3d.landmarks.networks.crops import (
    Augmentation,
    Crops,
    Normalisation,
    Window,
    cut_window,
    move_to_device,
    window_to_image,
)
from wingtrace.pose3d.landmarks.networks.descent import VALIDATE_AT, Descent

_STAGES = ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3))  # VGG-16's channels and convolutions
_DEPTHS = (2, 4, 7, 10, 13)  # the convolutions up to each pooling
_PAPER_PX, _CPU_PX = 224, 64  # the input's side; at the paper's, a CPU takes too few steps
# Of the linear layer. On ImageNet's features the lower rate doubles the error of a short run.
_RATE, _PRETRAINED_RATE = 2e-3, 1e-2
_EXPOSURE = Normalisation(114.0, 57.6)  # ImageNet's, over all channels
_REMEDY = "Give torchvision's vgg16 file, without batch norm, such as vgg16-397923af.pth."
_AUGMENTATIONS: dict[str, dict[str, Any]] = {
    "translate": {"shift": 0.1},
    "rotate": {"turn_deg": 45.0},
    "scale": {"zoom": 1.5},
}


def _build_features(depth: int) -> nn.Sequential:
    """Build the layers, numbered as in torchvision's `vgg16().features`."""
    layers, inputs = list[nn.Module](), 3
    for channels, count in _STAGES[: _DEPTHS.index(depth) + 1]:
        for _ in range(count):
            layers += [nn.Conv2d(inputs, channels, 3, padding=1), nn.ReLU(inplace=True)]
            inputs = channels
        layers.append(nn.MaxPool2d(2))
    return nn.Sequential(*layers)


class _Regressor(nn.Module):
    """Gives each landmark's offset from its mean place, in widths of the input."""

    def __init__(self, depth: int, size: tuple[int, int], landmarks: int) -> None:
        super().__init__()
        stages = _DEPTHS.index(depth) + 1
        self.features = _build_features(depth)
        cells = (size[0] >> stages) * (size[1] >> stages)
        self.linear = nn.Linear(_STAGES[stages - 1][0] * cells, 2 * landmarks)
        self.usual = nn.Parameter(torch.zeros(self.linear.in_features), requires_grad=False)
        self.gain = nn.Parameter(torch.ones(()), requires_grad=False)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)

    @torch.no_grad()
    def standardise(self, crops: Tensor) -> None:
        """Centre and scale the features, so that one learning rate serves every depth."""
        features = torch.cat([self.features(crop[None]).flatten(1) for crop in crops])
        self.usual.copy_(features.mean(dim=0))
        self.gain.copy_(10 / (features - self.usual).abs().sum(dim=1).mean().clamp(min=1e-20))

    def forward(self, crops: Tensor) -> Tensor:
        offsets: Tensor = self.linear(self.gain * (self.features(crops).flatten(1) - self.usual))
        return offsets.view(len(crops), -1, 2)


def _initialise(features: nn.Sequential, how: Initialisation) -> None:
    for layer in features:
        if isinstance(layer, nn.Conv2d):
            assert layer.bias is not None
            nn.init.zeros_(layer.bias)
            if how is Initialisation.GAUSSIAN:
                nn.init.normal_(layer.weight, std=0.01)
            else:
                nn.init.xavier_uniform_(layer.weight, gain=nn.init.calculate_gain("relu"))


def _read_augmentation(names: Iterable[str]) -> Augmentation:
    if unknown := [name for name in names if name not in (*_AUGMENTATIONS, "none")]:
        raise InputError(
            f"there is no augmentation {listing(unknown)}.",
            f"Choose among {listing(_AUGMENTATIONS)}, or none.",
        )
    return Augmentation(**{k: v for name in names for k, v in _AUGMENTATIONS.get(name, {}).items()})


def _choose_window(labelled: LabelledImages, side_px: int) -> tuple[Window, Floats]:
    """Choose a window over the part of the image that holds all labels, and its centre."""
    low, high = bounding_boxes(labelled.points.reshape(-1, 2))
    frame = np.max([image.shape[1::-1] for image in labelled.images], axis=0)
    low, high = low - labelled.size_px / 4, high + labelled.size_px / 4
    low, high = np.maximum(low, 0), np.minimum(high, frame - 1)
    scale = side_px / float(np.sqrt(np.prod(high - low)))
    width, height = np.maximum(np.ceil((high - low) * scale / 8).astype(np.int64) * 8, 32)
    return Window((int(width), int(height)), scale), (low + high) / 2


@dataclass(eq=False)
class VggFinder:
    """A regression has no peak to judge, so `hit_rates` on held-out images are its confidence."""

    depth: int
    window: Window
    centre: Floats
    mean: Floats  # (landmarks, 2), in the window
    hit_rates: Floats
    held_out_px: float | None = None

    def __post_init__(self) -> None:
        self.network = _Regressor(self.depth, self.window.size, len(self.mean))
        move_to_device(self.network)

    @classmethod
    def _create(cls, labelled: LabelledImages, options: Mapping[str, Any]) -> Self:
        if (depth := options.get("depth", 7)) not in _DEPTHS:
            raise InputError(f"`depth` is {depth}.", f"Choose among {listing(_DEPTHS)}.")
        side_px = options.get("input_size", _CPU_PX if device().type == "cpu" else _PAPER_PX)
        window, centre = _choose_window(labelled, side_px)
        mean = (np.nanmean(labelled.points, axis=0) - centre) * window.scale + window.middle
        finder = cls(depth, window, centre, mean, np.full(len(mean), 0.5))
        _initialise(finder.network.features, options.get("init", Initialisation.XAVIER))
        if "weights" in options:
            load_weights(finder.network.features, options["weights"], "features", "VGG-16", _REMEDY)
        sample = labelled.subset(sample_evenly(np.arange(len(labelled)), 12))
        finder.network.standardise(finder._batch(sample.images))
        return finder

    @classmethod
    def trained(cls, labelled: LabelledImages, training: Training) -> Self:
        options, descent = training.options, Descent(training)
        augmentation = _read_augmentation(options.get("augment", ["translate"]))
        is_frozen = options.get("freeze", "weights" in options)
        with seed_torch(training.seed):
            resume = training.resume
            finder = cls.from_state(resume) if resume else cls._create(labelled, options)
        network, window = finder.network, finder.window
        network.features.requires_grad_(not is_frozen)
        rate = _PRETRAINED_RATE if "weights" in options else _RATE
        groups = [{"params": list(network.linear.parameters()), "lr": rate}]
        groups += [{"params": list(network.features.parameters()), "lr": 2e-4}] * (not is_frozen)
        descent.begin_stage("regressor", groups)
        centres = np.tile(finder.centre, (len(labelled), 1))
        crops = Crops(
            labelled.images, labelled.points, window, augmentation, _EXPOSURE.middle, centres
        )
        rows, held = split_held_out(labelled)

        def batch_loss(rng: np.random.Generator) -> Tensor:
            images, points = crops.batch(rng, rows, options.get("batch", 8))
            wanted = to_tensor((points - finder.mean) / window.size[0])
            misses: Tensor = network(_EXPOSURE.batch(images)) - wanted
            return (window.size[0] * misses[wanted.isfinite()]).square().mean()

        if finder.held_out_px is None and descent.run(batch_loss, finder.state, VALIDATE_AT):
            finder._calibrate(labelled.subset(held), near_px(labelled.size_px))
        rows = np.arange(len(labelled))
        descent.run(batch_loss, finder.state)
        return finder

    def _calibrate(self, held: LabelledImages, near: float) -> None:
        misses = norm(Peaks.joined(list(self.find(held.images))).best - held.points)
        hits, labels = (misses <= near).sum(axis=0), np.isfinite(misses).sum(axis=0)
        self.hit_rates = (hits + 0.5) / (labels + 1)
        self.held_out_px = float(np.nanmean(misses))

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        stored, arrays = state.settings, state.arrays
        window = Window((stored["size"][0], stored["size"][1]), stored["scale"])
        centre, mean, hit_rates = (arrays[name] for name in ("centre", "mean", "hit_rates"))
        finder = cls(stored["depth"], window, centre, mean, hit_rates, stored["held_out_px"])
        finder.network.load_state_dict(to_tensors(arrays, "network"))
        return finder

    def state(self) -> ModelState:
        settings = {"depth": self.depth, "size": self.window.size, "scale": self.window.scale}
        places = {"centre": self.centre, "mean": self.mean, "hit_rates": self.hit_rates}
        weights = to_arrays(self.network.state_dict(), "network")
        return ModelState(settings | {"held_out_px": self.held_out_px}, places | weights)

    def _batch(self, images: Iterable[Image]) -> Tensor:
        return _EXPOSURE.batch(
            [cut_window(i, self.window, self.centre, _EXPOSURE.middle) for i in images]
        )

    def find(self, images: Iterable[Image]) -> Iterator[Peaks]:
        for batch in batched(images, 8):
            with torch.inference_mode():
                places = self.mean + self.window.size[0] * to_floats(
                    self.network(self._batch(batch))
                )
            positions = np.full((*places.shape[:2], CANDIDATES, 2), np.nan)
            positions[:, :, 0] = window_to_image(places, self.window, self.centre[None])
            confidence = np.zeros(positions.shape[:3])
            confidence[:, :, 0] = self.hit_rates
            yield Peaks(positions, confidence)
