"""A behaviour model: learning it from recordings, using it, and its folder."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from wingtrace.behavior.bouts.agreement import Comparison
from wingtrace.behavior.bouts.detector import Detector, Found, Settings
from wingtrace.behavior.bouts.features.skeleton import Skeleton
from wingtrace.behavior.bouts.rows import Rows, runs_of
from wingtrace.behavior.bouts.senses import Senses, has_company
from wingtrace.behavior.bouts.targets import Marks, label_every_frame, marks_of
from wingtrace.core.bouts import EVERY_TRACK, Bouts
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.state import State
from wingtrace.formats import models
from wingtrace.project.behavior.recordings import Recording, Shape

KIND = "behavior"
_FEW_BOUTS, _LEAST_FRAMES = 10, 30
_ODD_SPEED = 8.0  # times faster or slower than in training: other units, or another frame rate


def _usual_speed(values: dict[str, np.ndarray]) -> float:
    speeds = values.get("speed", values.get("speed, greatest", np.empty(0)))
    return float(np.nanquantile(speeds, 0.75)) if np.isfinite(speeds).any() else 0.0


def _require_examples(
    marks: Sequence[Marks], rows: Sequence[Rows], behaviors: Sequence[str]
) -> None:
    counts = {
        name: sum(
            len(runs_of(m.on[index] & m.scored, r.bounds)[0])
            for m, r in zip(marks, rows, strict=True)
        )
        for index, name in enumerate(behaviors)
    }
    if missing := [name for name, count in counts.items() if not count]:
        raise InputError(
            f"there is no example of {listing(missing)} in frames that are scored and tracked.",
            "Label some bouts of it, or choose the others with --behaviors.",
        )
    if always := [
        name for i, name in enumerate(behaviors) if all(m.on[i, m.scored].all() for m in marks)
    ]:
        raise InputError(
            f"every scored frame is {listing(always)}.", "Add frames without it, to tell it from."
        )
    if (frames := sum(int(own.scored.sum()) for own in marks)) < _LEAST_FRAMES:
        raise InputError(f"only {frames} frames are scored and tracked.", "Label more.")
    if few := [f"{name} ({count})" for name, count in counts.items() if count < _FEW_BOUTS]:
        warn(
            f"there are few bouts of {listing(few)}; a detector needs some dozens to be dependable."
        )


@dataclass(frozen=True, eq=False)
class Model:
    behaviors: Sequence[str]
    shape: Shape
    senses: Senses
    detector: Detector
    gapless: bool  # every frame has a behaviour
    usual_speed: float
    learnt: Sequence[str]  # the fingerprints of its recordings

    @classmethod
    def trained(
        cls,
        recordings: Sequence[Recording],
        labels: Sequence[Bouts],
        behaviors: Sequence[str],
        settings: Settings,
        progress: Callable[[str], None] = lambda _: None,
    ) -> tuple["Model", list[Comparison]]:
        """And how it does on each recording's frames when it has not learnt from them."""
        shape, gapless = recordings[0].shape, label_every_frame(labels, behaviors)
        by_animal = any((bouts.column("track") != EVERY_TRACK).any() for bouts in labels)
        senses = Senses.of([own.animals for own in recordings], shape.keypoints, by_animal)
        signals = [senses.signals(own.animals, own.extras) for own in recordings]
        rows = [own.rows for own in signals]
        marks = [
            marks_of(bouts, behaviors, own, gapless)
            for bouts, own in zip(labels, rows, strict=True)
        ]
        _require_examples(marks, rows, behaviors)
        detector, unseen = Detector.fitted(signals, marks, shape.fps, settings, progress)
        speed = float(np.median([_usual_speed(dict(own.values)) for own in signals]))
        learnt = sorted({own.fingerprint for own in recordings})
        return cls(behaviors, shape, senses, detector, gapless, speed, learnt), [
            Comparison(str(recording.path), own, true.on, found.marks, true.scored, found.chances)
            for recording, own, true, found in zip(recordings, rows, marks, unseen, strict=True)
        ]

    def find(self, recording: Recording) -> tuple[Rows, Found]:
        signals = self.senses.signals(recording.animals, recording.extras)
        speed = _usual_speed(dict(signals.values))
        if (
            speed
            and self.usual_speed
            and not 1 / _ODD_SPEED < speed / self.usual_speed < _ODD_SPEED
        ):
            warn(
                f"the animals of {recording.path} move "
                f"{speed / self.usual_speed:.2g} times as fast as "
                "those that the model learnt from. Check the units and the frame rate."
            )
        if self.senses.is_pooled and not has_company(recording.animals):
            warn(f"the model learnt from groups, but {recording.path} has one animal at a time.")
        return signals.rows, self.detector.find(signals)

    def bouts(self, rows: Rows, found: Found) -> Bouts:
        """A lone animal's need no track."""
        bouts = rows.bouts(found.marks, found.chances, self.behaviors)
        is_lone = rows.tracks[0] == rows.tracks[-1] == 0
        return replace(bouts, table=bouts.table.assign(track=EVERY_TRACK)) if is_lone else bouts

    def write(self, folder: Path) -> None:
        state = self.detector.state()
        facts = {
            "behaviors": self.behaviors,
            "shape": asdict(self.shape),
            "gapless": self.gapless,
            "usual_speed": self.usual_speed,
            "learnt": self.learnt,
            "senses": asdict(self.senses),
            "detector": state.settings,
        }
        models.write_model(folder, KIND, facts, state.arrays)


def read_model(folder: Path) -> Model:
    facts, arrays = models.read_model(folder, KIND)
    with blaming(folder), models.matching_its_weights():
        senses = facts["senses"] | {"skeleton": Skeleton(**facts["senses"]["skeleton"])}
        return Model(
            facts["behaviors"],
            Shape(**facts["shape"]),
            Senses(**senses),
            Detector.restored(State(facts["detector"], arrays)),
            facts["gapless"],
            facts["usual_speed"],
            facts["learnt"],
        )
