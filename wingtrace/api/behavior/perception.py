"""What models of bouts and of onsets share: how they see a recording, and what they have seen."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from wingtrace.api.behavior.labels import for_everyone, has_tracks
from wingtrace.api.behavior.recordings import Recording, Shape
from wingtrace.behavior.bouts.features.motion import Senses, has_company
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.core.arrays import Ints
from wingtrace.core.bouts import EVERY_TRACK, Bouts
from wingtrace.core.errors import listing, warn
from wingtrace.core.state import State

_ODD_SPEED = 8.0  # times faster or slower than in training: other units, or another frame rate


def _usual_speed(signals: Signals) -> float:
    speeds = signals.values.get("speed", signals.values.get("speed, greatest", np.empty(0)))
    return float(np.nanquantile(speeds, 0.75)) if np.isfinite(speeds).any() else 0.0


@dataclass(frozen=True, eq=False)
class Perception:
    shape: Shape
    senses: Senses
    usual_speed: float
    learnt: Sequence[str]  # the fingerprints of its recordings

    @classmethod
    def of(
        cls, recordings: Sequence[Recording], labels: Sequence[Bouts]
    ) -> tuple["Perception", list[Signals]]:
        shape = recordings[0].shape
        keypoints = [] if shape.sight and shape.sight.looking.alone else shape.keypoints
        senses = Senses.of([r.animals for r in recordings], keypoints, any(map(has_tracks, labels)))
        signals = [senses.signals(own.animals, own.extras) for own in recordings]
        speed = float(np.median(list(map(_usual_speed, signals))))
        return cls(shape, senses, speed, sorted({own.fingerprint for own in recordings})), signals

    def signals(self, recording: Recording) -> Signals:
        signals = self.senses.signals(recording.animals, recording.extras)
        ratio = _usual_speed(signals) / self.usual_speed if self.usual_speed else 0
        if ratio and not 1 / _ODD_SPEED < ratio < _ODD_SPEED:
            warn(
                f"the animals of {recording.path} move {ratio:.2g} times as fast as those that the "
                "model learnt from. Check the units and the frame rate."
            )
        if self.senses.is_pooled and not has_company(recording.animals):
            warn(f"the model learnt from groups, but {recording.path} has one animal at a time.")
        return signals

    def beside(self, labels: Bouts, rows: Rows) -> tuple[Bouts, Rows, Ints]:
        """The labels as they can be compared, rows that also cover them, and each row's place."""
        by_animal = has_tracks(labels) and not self.senses.is_pooled
        labels = labels if by_animal else for_everyone(labels)
        tracks = rows.tracks if by_animal else np.full(len(rows), EVERY_TRACK)
        first, last = rows.bounds[:-1], rows.bounds[1:] - 1
        tracked = np.array([tracks[first], rows.frames[first], rows.frames[last] + 1])
        is_fitting = (labels.column("track") != EVERY_TRACK) == by_animal
        owners, starts, stops = np.hstack([tracked, np.array(labels.stretches())[:, is_fitting]])
        wider = Rows.covering(owners, starts, stops)
        return labels, wider, wider.find(tracks, rows.frames)[0]

    def flattery(self, recordings: Sequence[Recording]) -> list[str]:
        """A doubt, if it is to be tested on what it learnt from."""
        learnt = [own.path for own in recordings if own.fingerprint in self.learnt]
        doubt = (
            f"the model learnt from {listing(learnt)}, so it does better here than on new "
            "recordings. For a fair figure give others, or leave out the model to cross-validate."
        )
        return [doubt] * bool(learnt)

    def state(self) -> State:
        shape = self.shape.state()
        facts = vars(self) | {"shape": shape.settings, "senses": asdict(self.senses)}
        return State(facts, shape.arrays)

    @classmethod
    def restored(cls, state: State) -> "Perception":
        facts = state.settings
        shape = Shape.restored(State(facts["shape"], state.arrays))
        return cls(shape, Senses.restored(facts["senses"]), facts["usual_speed"], facts["learnt"])
