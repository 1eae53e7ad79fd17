"""A backbone and a light top-down decoder: from crops to a map of scores for each landmark."""

from torch import Tensor, nn
from torch.nn import functional

from wingtrace.pose3d.networks.heatmap.backbone import Backbone, Layer

_FROZEN_BLOCKS = 3  # their large maps would double the time, and edges need no learning
_GAIN, _AT_FIRST = 2.0, -6.0  # a sharp peak needs scores far apart, and most cells are empty


class Network(nn.Module):
    """The map's cell (i, j) lies at the crop's pixel `stride * (i, j)`."""

    def __init__(self, maps: int, blocks: int, stride: int, width: int) -> None:
        super().__init__()
        self.stride, self.backbone = stride, Backbone(blocks)
        channels = self.backbone.channels[stride.bit_length() - 2 :]
        self.sides = nn.ModuleList(Layer(count, width, clip=False) for count in channels)
        self.merges = nn.ModuleList(Layer(width, width, 3) for _ in channels)
        self.head = nn.Conv2d(width, maps, 1)
        self._frozen = [self.backbone.stem, *self.backbone.blocks[:_FROZEN_BLOCKS]]
        for part in self._frozen:
            part.requires_grad_(False)
        for layer in self.backbone.modules():
            # On a CPU the gradient of these few weights costs a fifth of a step.
            if isinstance(layer, nn.Conv2d) and layer.kernel_size == (5, 5):
                layer.requires_grad_(False)

    def train(self, mode: bool = True) -> "Network":
        super().train(mode)
        for part in self._frozen:
            part.eval()
        return self

    def forward(self, crops: Tensor) -> Tensor:
        levels = self.backbone(crops)[-len(self.sides) :]
        maps: Tensor | None = None
        for level, side, merge in reversed([*zip(levels, self.sides, self.merges, strict=True)]):
            own = side(level)
            if maps is not None:
                own = own + functional.interpolate(maps, size=own.shape[2:])
            maps = merge(own)
        scores: Tensor = _GAIN * self.head(maps) + _AT_FIRST
        return scores
