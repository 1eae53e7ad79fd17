"""Moving arrays between numpy and torch, on the best device that there is."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError

Arrays = dict[str, NDArray[Any]]


@cache
def device() -> torch.device:
    if os.environ.get("WINGTRACE_DEVICE") == "cpu":
        return torch.device("cpu")
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")


@contextmanager
def seed_torch(seed: int) -> Iterator[None]:
    """Seed torch inside the block, without touching the caller's random numbers."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def to_tensor(values: NDArray[Any]) -> Tensor:
    return torch.from_numpy(values.astype(np.float32)).to(device())


def to_floats(values: Tensor) -> Floats:
    return values.detach().cpu().numpy().astype(np.float64)


def to_arrays(tensors: Mapping[str, Tensor], prefix: str) -> Arrays:
    return {f"{prefix}.{name}": value.cpu().numpy().copy() for name, value in tensors.items()}


def to_tensors(arrays: Mapping[str, NDArray[Any]], prefix: str) -> dict[str, Tensor]:
    return {
        name.removeprefix(f"{prefix}."): torch.tensor(value)
        for name, value in arrays.items()
        if name.startswith(f"{prefix}.")
    }


def load_weights(
    module: nn.Module, weights: Mapping[str, Any], prefix: str, network: str, remedy: str
) -> None:
    """Fill `module` from the entries under `prefix` in a file of the published `network`."""
    for name, parameter in module.state_dict().items():
        given = weights.get(f"{prefix}.{name}")
        if given is None or given.shape != parameter.shape:
            fault = f"{prefix}.{name} is missing or of another shape"
            raise InputError(f"the weights are not {network}'s: {fault}.", remedy)
        parameter.copy_(torch.as_tensor(given))
