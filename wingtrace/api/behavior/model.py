"""A behaviour model: learning it from recordings, using it, and its folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from wingtrace.api.behavior.perception import Perception
from wingtrace.api.behavior.recordings import Recording
from wingtrace.behavior.bouts.agreement import Comparison
from wingtrace.behavior.bouts.detector import Detector, Found, Settings
from wingtrace.behavior.bouts.timeline import Marks, Rows, label_every_frame, marks_of, runs_of
from wingtrace.core.bouts import EVERY_TRACK, Bouts
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.state import State
from wingtrace.formats import models

KIND = "behavior"
_FEW_BOUTS, _LEAST_FRAMES = 10, 30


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
    perception: Perception
    detector: Detector
    gapless: bool  # every frame has a behaviour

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
        gapless = label_every_frame(labels, behaviors)
        perception, signals = Perception.of(recordings, labels)
        rows = [own.rows for own in signals]
        marks = [
            marks_of(bouts, behaviors, own, gapless)
            for bouts, own in zip(labels, rows, strict=True)
        ]
        _require_examples(marks, rows, behaviors)
        detector, unseen = Detector.fitted(signals, marks, perception.shape.fps, settings, progress)
        return cls(behaviors, perception, detector, gapless), [
            Comparison(str(recording.path), own, true.on, found.marks, true.scored, found.chances)
            for recording, own, true, found in zip(recordings, rows, marks, unseen, strict=True)
        ]

    def find(self, recording: Recording) -> tuple[Rows, Found]:
        signals = self.perception.signals(recording)
        return signals.rows, self.detector.find(signals)

    def bouts(self, rows: Rows, found: Found) -> Bouts:
        """A lone animal's need no track."""
        bouts = rows.bouts(found.marks, found.chances, self.behaviors)
        return (
            replace(bouts, table=bouts.table.assign(track=EVERY_TRACK)) if rows.is_lone else bouts
        )

    def write(self, folder: Path) -> None:
        parts = [self.perception.state(), self.detector.state()]
        facts = {"behaviors": self.behaviors, "gapless": self.gapless}
        models.write_parts(folder, KIND, facts, parts)


def read_model(folder: Path) -> Model:
    facts, arrays = models.read_model(folder, KIND)
    with blaming(folder), models.matching_its_weights():
        perception, detector = State(facts, arrays).parts("parts")
        return Model(
            facts["behaviors"],
            Perception.restored(perception),
            Detector.restored(detector),
            facts["gapless"],
        )
