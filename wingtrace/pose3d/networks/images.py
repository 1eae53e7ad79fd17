"""Images as a convolutional network takes them."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from torch import Tensor, nn

from wingtrace.core.arrays import Image
from wingtrace.core.tensors import device


def placed(network: nn.Module) -> None:
    """On the device, with channels last: convolutions on a CPU are faster so."""
    network.to(device(), memory_format=torch.channels_last)  # type: ignore[call-overload]


@dataclass(frozen=True)
class Exposure:
    """The grey level that becomes 0 at a network's input, and the step that becomes 1."""

    middle: float
    spread: float

    def batch(self, crops: Sequence[Image]) -> Tensor:
        """(crops, RGB, height, width) from grey or BGR crops."""
        rgb = [
            cv2.cvtColor(crop, cv2.COLOR_GRAY2RGB if crop.ndim == 2 else cv2.COLOR_BGR2RGB)
            for crop in crops
        ]
        images = torch.from_numpy(np.stack(rgb)).to(device()).permute(0, 3, 1, 2)
        return images.float().sub_(self.middle).div_(self.spread)
