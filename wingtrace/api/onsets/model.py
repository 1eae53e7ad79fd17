"""A model of onsets: learning it from recordings, and its folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wingtrace.api.behavior.perception import Perception
from wingtrace.api.behavior.recordings import Recording
from wingtrace.behavior.onsets.detector import Detector
from wingtrace.behavior.onsets.matching import Comparison
from wingtrace.behavior.onsets.task import Examples, Labelling, Settings, places_of
from wingtrace.core.bouts import Bouts
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.state import State
from wingtrace.formats import models

KIND = "onsets"
_LEAST_STARTS, _FEW_STARTS = 3, 20


def _require_starts(examples: Sequence[Examples], behaviors: Sequence[str]) -> None:
    totals = np.sum([own.starts.sum(axis=1) for own in examples], axis=0)
    counts = {f"{name} ({count})": count for name, count in zip(behaviors, totals, strict=True)}
    if missing := [name for name, count in counts.items() if count < _LEAST_STARTS]:
        raise InputError(
            f"there are too few starts of {listing(missing)} in scored, tracked frames.",
            "Label some dozens, or choose the others with --behaviors.",
        )
    if few := [name for name, count in counts.items() if count < _FEW_STARTS]:
        warn(f"there are few starts of {listing(few)}; a detector needs some dozens.")


def _warn_of_crowding(
    comparisons: Sequence[Comparison], behaviors: Sequence[str], tolerance: int
) -> None:
    for kind, name in enumerate(behaviors):
        gaps = np.concatenate([np.diff(places_of(c.rows)[c.true[kind]]) for c in comparisons])
        if len(gaps) and (share := (gaps <= tolerance).mean()) > 0.2:
            warn(
                f"{share:.0%} of the starts of {name} follow the last within {tolerance} frames, "
                "and only one of two such can be found. Give a smaller --tolerance."
            )


@dataclass(frozen=True, eq=False)
class Model:
    behaviors: Sequence[str]
    perception: Perception
    detector: Detector

    @classmethod
    def trained(
        cls,
        recordings: Sequence[Recording],
        labels: Sequence[Bouts],
        behaviors: Sequence[str],
        settings: Settings,
        progress: Callable[[str], None] = lambda _: None,
    ) -> tuple["Model", list[Comparison]]:
        """And how it does on frames that it has not learnt from."""
        perception, signals = Perception.of(recordings, labels)
        labelling, tolerance = Labelling.of(labels, behaviors), settings.tolerance
        examples = [
            labelling.examples(bouts, own.rows, tolerance)
            for bouts, own in zip(labels, signals, strict=True)
        ]
        _require_starts(examples, behaviors)
        detector, unseen = Detector.fitted(signals, examples, settings, progress)
        comparisons = [
            Comparison.of_scores(
                str(r.path), s.rows, e.starts, e.scored, scores, detector.thresholds, tolerance
            )
            for r, s, e, scores in zip(recordings, signals, examples, unseen, strict=True)
        ]
        _warn_of_crowding(comparisons, behaviors, tolerance)
        return cls(behaviors, perception, detector), comparisons

    def write(self, folder: Path) -> None:
        parts = [self.perception.state(), self.detector.state()]
        models.write_parts(folder, KIND, {"behaviors": self.behaviors}, parts)


def read_model(folder: Path) -> Model:
    facts, arrays = models.read_model(folder, KIND)
    with blaming(folder), models.matching_its_weights():
        perception, detector = State(facts, arrays).parts("parts")
        return Model(
            facts["behaviors"], Perception.restored(perception), Detector.restored(detector)
        )
