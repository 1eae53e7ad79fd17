"""A model of clips: learning it, using it, and its folder."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.clips.collection import Labelled
from wingtrace.api.clips.reading import Described, Reading
from wingtrace.behavior.clips.classifier import Classifier, Trust, cross_validated, folds_of
from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.state import State
from wingtrace.formats import models

KIND = "clips"


def held_out(
    labelled: Labelled, described: Described, reading: Reading, folds: int | None
) -> tuple[Ints, Floats]:
    """Each clip's class and lead, by a classifier that has not seen it or its subject."""
    if len(set(labelled.subjects)) == 1:
        raise InputError(
            f"all clips are of the subject {labelled.subjects[0]}.",
            "Correct the subjects, or leave them out.",
        )
    own, still = folds_of(labelled.classes, labelled.subjects, folds), reading.still
    if confined := [
        name for i, name in enumerate(labelled.behaviors) if np.ptp(own[labelled.classes == i]) == 0
    ]:
        warn(f"all clips of {listing(confined)} are held out at once, so they must count as wrong.")
    return cross_validated(
        described.clips,
        labelled.classes,
        own,
        reading.method,
        labelled.still_class(still),
        reading.seed,
    )


def figures_of(behaviors: Sequence[str], true: Ints, found: Ints) -> dict[str, Any]:
    counts = np.zeros((len(behaviors),) * 2, np.int64)
    np.add.at(counts, (true, found), 1)
    totals = counts.sum(axis=1)
    rates = np.diag(counts) / np.where(totals, totals, np.nan)
    return {
        "clips": len(true),
        "overall_rate": float((true == found).mean()),
        "mean_diagonal": float(np.nanmean(rates)),
        "behaviors": [
            {"name": name, "clips": int(total), "rate": float(rate)}
            for name, total, rate in zip(behaviors, totals, rates, strict=True)
        ],
        "confusion": counts.tolist(),
    }


@dataclass(frozen=True, eq=False)
class Model:
    behaviors: Sequence[str]
    reading: Reading
    classifier: Classifier
    trust: Trust
    rates: Sequence[float]  # the frame rates and frame sizes that it has seen
    sizes: Sequence[Sequence[int]]
    learnt: Sequence[str]

    @classmethod
    def trained(
        cls, labelled: Labelled, reading: Reading, progress: Callable[[str], None]
    ) -> tuple["Model", Ints]:
        """And each clip's class when it is held out."""
        still, described = (
            labelled.still_class(reading.still),
            reading.read(labelled.paths, progress),
        )
        progress("Learning")
        found, leads = held_out(labelled, described, reading, 5)
        return cls(
            labelled.behaviors,
            replace(reading, follow_px=described.follow_px),
            Classifier.fitted(
                described.clips, labelled.classes, reading.method, still, reading.seed
            ),
            Trust.of(leads, found == labelled.classes),
            sorted({round(rate, 2) for rate in described.rates if rate}),
            sorted({own.frame for own in described.surveys}),
            sorted(described.fingerprints),
        ), found

    def classified(
        self, paths: Sequence[Path], progress: Callable[[str], None]
    ) -> tuple[Ints, Floats, Described]:
        """Each clip's class, and the chance that it is right."""
        described = self.reading.read(paths, progress)
        if self.rates and (
            odd := [
                f"{path} ({rate:g})"
                for path, rate in zip(paths, described.rates, strict=True)
                if rate and not 0.8 * self.rates[0] < rate < 1.25 * self.rates[-1]
            ]
        ):
            rates = listing(f"{rate:g}" for rate in self.rates)
            warn(f"the model learnt at {rates} frames a second, unlike {listing(odd, 4)}.")
        frames = {own.frame for own in described.surveys}
        if len(self.sizes) == 1 and (others := sorted(frames - {tuple(self.sizes[0])})):
            sizes = [f"{width}x{height}" for width, height in (*self.sizes, *others)]
            warn(f"the model learnt from frames of {sizes[0]}, and some here are {sizes[1]}.")
        classes, leads = self.classifier.classified(described.clips)
        return classes, self.trust.chances(leads), described

    def write(self, folder: Path) -> None:
        state = self.classifier.state()
        facts = vars(self) | {
            "reading": asdict(self.reading),
            "classifier": state.settings,
            "trust": asdict(self.trust),
        }
        models.write_model(folder, KIND, facts, state.arrays)


def read_model(folder: Path) -> Model:
    facts, arrays = models.read_model(folder, KIND)
    with blaming(folder), models.matching_its_weights():
        classifier = Classifier.restored(State(facts["classifier"], arrays))
        reading = Reading(**facts["reading"] | {"method": classifier.method})
        seen = (facts[key] for key in ("rates", "sizes", "learnt"))
        return Model(facts["behaviors"], reading, classifier, Trust(**facts["trust"]), *seen)
