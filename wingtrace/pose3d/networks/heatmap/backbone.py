"""The first eleven blocks of EfficientNet-Lite0, in a form that is fast on a CPU."""

import torch
from torch import Tensor, nn
from torch.nn import functional

# Channels out, kernel size and stride of each block.
_BLOCKS = (
    *[(16, 3, 1)],
    *[(24, 3, 2), (24, 3, 1)],
    *[(40, 5, 2), (40, 5, 1)],
    *[(80, 3, 2), (80, 3, 1), (80, 3, 1), (112, 5, 1), (112, 5, 1), (112, 5, 1)],
)
_STEM_CHANNELS, _EXPANSION = 32, 6


class Layer(nn.Module):
    """A convolution with its batch norm.

    Unless it is learning the norm's statistics, the norm is merged into the weights: on a CPU it
    would cost as much as the convolution.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        size: int = 1,
        stride: int = 1,
        groups: int = 1,
        clip: bool = True,
    ) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups, bias=False)
        self.norm = nn.BatchNorm2d(outputs, eps=1e-3)
        self.clip = clip

    def statistics(self) -> tuple[Tensor, Tensor]:
        """The norm's running mean and variance."""
        mean, variance = self.norm.running_mean, self.norm.running_var
        assert mean is not None
        assert variance is not None
        return mean, variance

    def forward(self, maps: Tensor) -> Tensor:
        conv, norm = self.conv, self.norm
        if self.training:
            maps = norm(conv(maps))
        else:
            mean, variance = self.statistics()
            gain = norm.weight * torch.rsqrt(variance + norm.eps)
            weight, bias = conv.weight * gain[:, None, None, None], norm.bias - mean * gain
            maps = functional.conv2d(maps, weight, bias, conv.stride, conv.padding, 1, conv.groups)
        return functional.relu6(maps, inplace=True) if self.clip else maps


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, size: int, stride: int, expands: bool) -> None:
        super().__init__()
        wide = inputs * _EXPANSION if expands else inputs
        self.expand = Layer(inputs, wide) if expands else None
        self.spatial = Layer(wide, wide, size, stride, groups=wide)
        self.project = Layer(wide, outputs, clip=False)
        self.adds = stride == 1 and inputs == outputs

    def forward(self, maps: Tensor) -> Tensor:
        change: Tensor = self.project(self.spatial(self.expand(maps) if self.expand else maps))
        return maps + change if self.adds else change


class Backbone(nn.Module):
    """From RGB in -1 to 1, the features at strides 2, 4, 8, ..."""

    def __init__(self, depth: int) -> None:
        super().__init__()
        self.stem = Layer(3, _STEM_CHANNELS, 3, 2)
        blocks = _BLOCKS[:depth]
        inputs = [_STEM_CHANNELS, *(block[0] for block in blocks)]
        self.blocks = nn.ModuleList(
            _Block(inputs[index], *block, expands=index > 0) for index, block in enumerate(blocks)
        )
        self._taps = [
            i for i in range(len(blocks)) if i + 1 == len(blocks) or blocks[i + 1][2] == 2
        ]
        self.channels = [blocks[index][0] for index in self._taps]

    def layers(self) -> list[list[Layer]]:
        """Of each block, in the order in which they run."""
        return [[part for part in b.children() if isinstance(part, Layer)] for b in self.blocks]

    def forward(self, images: Tensor) -> list[Tensor]:
        maps, levels = self.stem(images), []
        for index, block in enumerate(self.blocks):
            maps = block(maps)
            if index in self._taps:
                levels.append(maps)
        return levels
