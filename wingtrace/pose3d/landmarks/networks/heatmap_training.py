"""Fitting the two networks within one budget."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from wingtrace.core.arrays import Ints, length_of
from wingtrace.core.landmarks import Labelled, boxes_around, near_px
from wingtrace.core.names import mirror_partners
from wingtrace.core.tensors import device, seeded, tensor
from wingtrace.pose3d.landmarks.confidence import Odds, Shapes, held_out_rows
from wingtrace.pose3d.landmarks.methods import Training
from wingtrace.pose3d.landmarks.networks.backbone import Network, take_installed, take_timm
from wingtrace.pose3d.landmarks.networks.crops import (
    Crops,
    Exposure,
    Variation,
    can_mirror,
    turn_range_deg,
)
from wingtrace.pose3d.landmarks.networks.descent import CHECKED, Descent
from wingtrace.pose3d.landmarks.networks.heatmap import HeatmapFinder, layout_for, map_loss

Found = TypeVar("Found", bound=HeatmapFinder)

_SPOTTER_SHARE, _SPOTTER_STEPS = 0.2, 300  # it ends at whichever comes first
_RATE, _PRETRAINED_RATE, _DECAY = 8e-3, 5e-3, 0.05


def _groups(network: Network) -> list[dict[str, Any]]:
    free = [(name, weight) for name, weight in network.named_parameters() if weight.requires_grad]
    return [
        {
            "params": [
                weight for name, weight in free if name.startswith("backbone") == pretrained
            ],
            "lr": _PRETRAINED_RATE if pretrained else _RATE,
            "weight_decay": _DECAY,
        }
        for pretrained in (True, False)
    ]


def _loss(
    network: Network, crops: Crops, exposure: Exposure, rows: Ints
) -> Callable[[np.random.Generator], Tensor]:
    # Many small steps get further in a CPU's minutes than a few large ones.
    batch = 4 if device().type == "cpu" else 16

    def loss_of(rng: np.random.Generator) -> Tensor:
        images, points = crops.batch(rng, rows, batch)
        scores = network.train()(exposure.batch(images))
        return map_loss(scores, tensor(points / network.stride))

    return loss_of


def _check(finder: HeatmapFinder, held: Labelled, size_px: float) -> None:
    """Measure the error, and make the confidence a probability."""
    finder.marker.eval()
    positions, scores = map(np.concatenate, zip(*finder.scored(held.images), strict=True))
    finder.odds = Odds().refitted(scores, positions, held.points, near_px(size_px))
    finder.held_out_px = float(np.nanmean(length_of(positions[:, :, 0] - held.points)))


def trained(kind: type[Found], labelled: Labelled, training: Training) -> Found:
    descent = Descent(training)
    turn_deg, partners = turn_range_deg(labelled.points), mirror_partners(labelled.landmarks)
    if training.resume:
        finder = kind.restored(training.resume)
    else:
        shapes = Shapes.of(labelled.points, near_px(labelled.size_px), turn_deg == 180)
        with seeded(training.seed):
            finder = kind(layout_for(labelled, turn_deg == 180), shapes)
        for network in (finder.spotter, finder.marker):
            if "weights" in training.options:
                take_timm(network.backbone, training.options["weights"])
            else:
                take_installed(network.backbone)
    mirrors = training.options.get("mirror")
    if mirrors is None:
        mirrors = can_mirror(labelled.points, partners, turn_deg == 180)
    variation = Variation(
        shift=0.1,
        turn_deg=turn_deg,
        zoom=1.15,
        stretch=1.08,
        partners=partners if mirrors else None,
        light=1.0,
        elsewhere=0.05,
        cover=0.3,
    )
    _fit(finder, labelled, variation, descent)
    finder.spotter.eval()
    finder.marker.eval()
    return finder


def _fit(finder: HeatmapFinder, labelled: Labelled, variation: Variation, descent: Descent) -> None:
    layout, (fitted, held) = finder.layout, held_out_rows(labelled)
    exposure, everything = layout.exposure, np.arange(len(labelled))
    centres = np.mean(boxes_around(labelled.points), axis=0)
    if layout.wide and not descent.is_past("spotter"):
        roaming = replace(variation, shift=0.4, elsewhere=0.4, partners=None, cover=0.0)
        crops = Crops(labelled.images, centres[:, None], layout.wide, roaming, exposure.middle)
        descent.optimiser("spotter", _groups(finder.spotter))
        loss_of = _loss(finder.spotter, crops, exposure, everything)
        if not descent.run(loss_of, finder.state, end=_SPOTTER_SHARE, most_steps=_SPOTTER_STEPS):
            return
        finder.spotter.eval()
    if layout.wide is None:
        centres = np.array([(np.array(image.shape[1::-1]) - 1) / 2 for image in labelled.images])
    crops = Crops(
        labelled.images, labelled.points, layout.close, variation, exposure.middle, centres
    )
    descent.optimiser("marker", _groups(finder.marker))
    if finder.held_out_px is None:
        loss_of = _loss(finder.marker, crops, exposure, fitted)
        if not descent.run(loss_of, finder.state, CHECKED):
            return
        _check(finder, labelled.subset(held), labelled.size_px)
    late = np.concatenate([everything, held])
    descent.run(_loss(finder.marker, crops, exposure, late), finder.state)
