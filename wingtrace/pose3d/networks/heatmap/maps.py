"""What a map of scores means: how it is trained, and how places are read from it.

One softmax runs over all of a map's cells and one more outcome, "not here", whose score is 0.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from wingtrace.core.arrays import Floats
from wingtrace.core.tensors import floats

_SIGMA_CELLS = 1.0
_RADIUS = 3  # of the cells around a peak that give its position and its probability
_UNLABELLED = 0.3  # the weight of a missing label as evidence that the landmark is not there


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
