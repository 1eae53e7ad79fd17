"""Between numpy and torch, on the best device that there is."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from wingtrace.core.arrays import Floats, Image

Arrays = dict[str, NDArray[Any]]


@cache
def device() -> torch.device:
    if os.environ.get("WINGTRACE_DEVICE") == "cpu":
        return torch.device("cpu")
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")


def placed(network: nn.Module) -> None:
    """On the device, with channels last: convolutions on a CPU are faster so."""
    network.to(device(), memory_format=torch.channels_last)  # type: ignore[call-overload]


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """For drawing initial weights, without touching the caller's random numbers."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def tensor(values: Floats) -> Tensor:
    return torch.from_numpy(values.astype(np.float32)).to(device())


def floats(values: Tensor) -> Floats:
    return values.detach().cpu().numpy().astype(np.float64)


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


def arrays_of(tensors: Mapping[str, Tensor], prefix: str) -> Arrays:
    return {f"{prefix}.{name}": value.cpu().numpy().copy() for name, value in tensors.items()}


def tensors_of(arrays: Mapping[str, NDArray[Any]], prefix: str) -> dict[str, Tensor]:
    return {
        name.removeprefix(f"{prefix}."): torch.tensor(value)
        for name, value in arrays.items()
        if name.startswith(f"{prefix}.")
    }
