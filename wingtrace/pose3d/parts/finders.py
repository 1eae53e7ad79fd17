"""The landmark methods `mixture` and `parts`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.core.landmarks import Labelled, Peaks
from wingtrace.core.state import State
from wingtrace.pose3d.landmarks.interface import Training
from wingtrace.pose3d.parts.calibration import Calibration
from wingtrace.pose3d.parts.model import Model
from wingtrace.pose3d.parts.storage import contents_of, state_of
from wingtrace.pose3d.parts.training import trained_model
from wingtrace.pose3d.parts.views import grey_of
from wingtrace.render.part_votes import Voters, votes_picture

_SHOWN_PARTS = 5


@dataclass(frozen=True, eq=False)
class MixtureFinder:
    """A mixture of pictorial structures."""

    landmarks: tuple[str, ...]
    model: Model
    calibration: Calibration
    with_parts: ClassVar[bool] = False

    @classmethod
    def trained(cls, labelled: Labelled, training: Training) -> Self:
        return cls(labelled.landmarks, *trained_model(labelled, training, cls.with_parts))

    @classmethod
    def restored(cls, state: State) -> Self:
        return cls(*contents_of(state))

    def state(self) -> State:
        return state_of(self.landmarks, self.model, self.calibration)

    def find(self, images: Iterable[Image]) -> Iterator[Peaks]:
        for image in images:
            places, scores = self.model.candidates(*self.model.searched(grey_of(image)))
            yield Peaks(places[None], self.calibration.odds(scores)[None])


class PartsFinder(MixtureFinder):
    """The same, with the votes of parts discovered in unlabelled regions of the animal."""

    with_parts = True

    def drawn(self, image: Image) -> Image:
        """A BGR picture of each landmark's strongest parts, where they fired, and their votes."""
        look, explanations = self.model.searched(grey_of(image))
        pose = self.model.candidates(look, explanations)[0][:, 0]
        auxiliary, firings = self.model.auxiliary, look.firings
        if auxiliary is None or firings is None:
            return votes_picture(image, self.landmarks, pose, [Voters.none()] * len(pose))
        voters = []
        for landmark, weights in enumerate(auxiliary.weights(firings).T):
            best = np.argsort(-weights, kind="stable")[: min(_SHOWN_PARTS, (weights > 0).sum())]
            parts, places = firings.parts[best], firings.places[best]
            voted = look.to_image(2 * (places + auxiliary.offsets[parts, landmark]))
            voters.append(
                Voters(parts, auxiliary.pictures[parts], look.to_image(2 * places), voted)
            )
        return votes_picture(image, self.landmarks, pose, voters)
