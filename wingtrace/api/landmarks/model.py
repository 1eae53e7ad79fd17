"""A trained landmark model, with what it knows of its labels, to and from its folder."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from wingtrace.core.arrays import Image
from wingtrace.core.choices import LandmarkMethod, chosen
from wingtrace.core.errors import blaming, warn
from wingtrace.core.landmarks import Peaks, near_px
from wingtrace.core.state import State
from wingtrace.formats import models
from wingtrace.pose3d.landmarks.methods import Finder, finder_class
from wingtrace.video.pixels import grey, in_eight_bits

KIND = "landmarks"


@dataclass(frozen=True)
class Facts:
    method: LandmarkMethod
    landmarks: Sequence[str]
    animal_px: float
    in_colour: bool
    finished: bool
    image_sizes: Sequence[Sequence[int]]
    fingerprints: Sequence[str]


@dataclass(frozen=True)
class Model:
    facts: Facts
    finder: Finder

    @property
    def near_px(self) -> float:
        return near_px(self.facts.animal_px)

    def prepared(self, image: Image) -> Image:
        return in_eight_bits(image if self.facts.in_colour else grey(image))

    def find(self, images: Iterable[Image]) -> Iterator[Peaks]:
        return self.finder.find(map(self.prepared, images))

    def write(self, folder: Path) -> None:
        state = self.finder.state()
        models.write_model(
            folder, KIND, {"settings": state.settings} | asdict(self.facts), state.arrays
        )


def read_model(folder: Path) -> Model:
    stored, arrays = models.read_model(folder, KIND)
    with blaming(folder), models.matching_its_weights():
        own = {name: stored[name] for name in Facts.__dataclass_fields__}
        own["method"] = chosen(LandmarkMethod, own["method"])
        facts = Facts(**own)
        finder = finder_class(facts.method).restored(State(stored["settings"], arrays))
    if not facts.finished:
        warn(f"the training of {folder} was stopped early. Run the same command again to finish.")
    return Model(facts, finder)
