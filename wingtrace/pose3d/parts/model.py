"""A trained model, and its search of one image."""

from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Image, Singles
from wingtrace.core.landmarks import CANDIDATES, near_px
from wingtrace.pose3d.parts.auxiliary import Auxiliary, Firings
from wingtrace.pose3d.parts.grids import STEP, between_nodes, peaks_beside
from wingtrace.pose3d.parts.hog import hog_of, windows_of
from wingtrace.pose3d.parts.layout import BORDER, Layout, halved
from wingtrace.pose3d.parts.locator import Locator
from wingtrace.pose3d.parts.mixture import Explanation, Mixture
from wingtrace.pose3d.parts.views import View

_VOTE_WEIGHT = 3  # against the scores of the landmarks' own detectors


@dataclass(frozen=True, eq=False)
class Look:
    """What the detectors make of one view."""

    view: View
    responses: Singles
    votes: Singles
    firings: Firings | None

    def to_image(self, nodes: Floats) -> Floats:
        return self.view.to_image(STEP * nodes + BORDER)


@dataclass(frozen=True, eq=False)
class Model:
    layout: Layout
    locator: Locator
    mixture: Mixture
    auxiliary: Auxiliary | None = None

    def searched(self, grey: Image) -> tuple[Look, list[Explanation]]:
        """The view that shows the animal best, and the components that explain it best."""
        tried = []
        for centre, heading, match in self.locator.guesses(grey):
            look = self._look(grey, centre, heading)
            explanations = self.explanations(look)
            tried.append((explanations[0].score + match, look, explanations))
        _, look, explanations = max(tried, key=lambda attempt: attempt[0])
        if self.layout.turns:  # the landmarks tell the heading better than the locator does
            pose = self.candidates(look, explanations)[0][:, 0]
            look = self._look(grey, *self.layout.placement(pose))
            explanations = self.explanations(look)
        return look, explanations

    def _look(self, grey: Image, centre: Floats, heading: float) -> Look:
        view = self.layout.view(centre, heading, grey)
        shown, contrast = view.cut(grey), self.locator.contrast
        windows = windows_of(hog_of(shown, contrast))
        responses, (rows, columns) = self.mixture.responses(windows), windows.shape[:2]
        if self.auxiliary is None:
            votes = np.zeros((len(self.layout.shape), rows, columns), np.float32)
            return Look(view, responses, votes, None)
        firings = self.auxiliary.firings(windows_of(hog_of(halved(shown), contrast)))
        return Look(view, responses, self.auxiliary.votes(firings, rows, columns), firings)

    def explanations(self, look: Look) -> list[Explanation]:
        return self.mixture.explanations(look.responses, _VOTE_WEIGHT * look.votes)

    def candidates(self, look: Look, explanations: list[Explanation]) -> tuple[Floats, Floats]:
        """(landmarks, CANDIDATES, 2) places in the image and their scores; NaN where there are few.

        A score is the evidence at the place beyond that of a blank image, plus the lead of the
        best pose that uses it over the best that uses another candidate.
        """
        best = explanations[0]
        marginals = [
            each.solution.max_marginals() + np.float32(each.score - each.solution.score)
            for each in explanations
        ]
        overall = np.max(marginals, axis=0)
        apart = max(near_px(self.layout.size_px) / (STEP * self.layout.pixel_px), 1.5)
        places = np.full((len(overall), CANDIDATES, 2), np.nan)
        scores = np.full(places.shape[:2], np.nan)
        for landmark, first in enumerate(best.solution.nodes()):
            nodes = peaks_beside(overall[landmark], first, CANDIDATES, apart)
            places[landmark, : len(nodes)] = between_nodes(overall[landmark], nodes)
            places[landmark, 0] = between_nodes(marginals[0][landmark], nodes[:1])[0]
            x, y = nodes.T
            totals = overall[landmark, y, x]
            evidence = np.max([each.evidence[landmark, y, x] for each in explanations], axis=0)
            evidence -= self.mixture.blank_score(landmark)
            leads = totals - totals[0]
            leads[0] = -leads[1] if len(nodes) > 1 else evidence[0]
            scores[landmark, : len(nodes)] = evidence + leads
        return look.to_image(places), scores
