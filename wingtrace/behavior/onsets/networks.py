"""Networks from (sequences, time, inputs) to (sequences, outputs, time) logits."""

from torch import Tensor, nn

from wingtrace.behavior.onsets.settings import Settings
from wingtrace.core.choices import OnsetMethod

_RARE = -4.0  # the logit that every output begins with: nearly no frame is a start
_DILATIONS = (1, 2, 4, 8, 16, 32, 1)
_DROPPED = 0.2  # of the channels, in training


class Recurrent(nn.Module):
    """Kwak et al.'s: a dense layer, ReLU, batch normalisation, two LSTM layers and a dense one."""

    def __init__(self, inputs: int, outputs: int, hidden: int, bidirectional: bool) -> None:
        super().__init__()
        self.entry, self.norm = nn.Linear(inputs, hidden), nn.BatchNorm1d(hidden)
        self.lstm = nn.LSTM(hidden, hidden, 2, batch_first=True, bidirectional=bidirectional)
        self.exit = nn.Linear(hidden * (1 + bidirectional), outputs)
        nn.init.constant_(self.exit.bias, _RARE)

    def forward(self, inputs: Tensor) -> Tensor:
        entered = self.entry(inputs).relu()
        states = self.lstm(self.norm(entered.flatten(0, 1)).view_as(entered))[0]
        logits: Tensor = self.exit(states).transpose(1, 2)
        return logits


class Convolutional(nn.Module):
    """Residual layers of convolutions in time, each reaching twice as far as the one before."""

    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        super().__init__()
        self.entry = nn.Sequential(
            nn.Dropout1d(_DROPPED), nn.Conv1d(inputs, hidden, 1), nn.BatchNorm1d(hidden), nn.ReLU()
        )
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(hidden, hidden, 3, padding=step, dilation=step, bias=False),
                nn.BatchNorm1d(hidden),
                nn.ReLU(),
                nn.Dropout1d(_DROPPED),
            )
            for step in _DILATIONS
        )
        self.exit = nn.Conv1d(hidden, outputs, 1)
        nn.init.constant_(self.exit.get_parameter("bias"), _RARE)

    def forward(self, inputs: Tensor) -> Tensor:
        states = self.entry(inputs.transpose(1, 2).contiguous())
        for layer in self.layers:
            states = states + layer(states)
        logits: Tensor = self.exit(states)
        return logits


def network_for(settings: Settings, inputs: int, outputs: int) -> nn.Module:
    if settings.is_recurrent:
        return Recurrent(inputs, outputs, settings.units, settings.method is OnsetMethod.LSTM)
    return Convolutional(inputs, outputs, settings.units)
