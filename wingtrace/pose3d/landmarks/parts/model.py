"""A trained model, and its search of one image.

Checking a model on images that it was not fitted to.

A model as settings and plain arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Singles, is_seen, length_of
from wingtrace.core.errors import InputError
from wingtrace.core.landmarks import CANDIDATES, Labelled, near_px
from wingtrace.core.state import State
from wingtrace.pose3d.landmarks.confidence import Odds
from wingtrace.pose3d.landmarks.parts.auxiliary import Auxiliary, Firings
from wingtrace.pose3d.landmarks.parts.examples import BORDER, Layout, halved
from wingtrace.pose3d.landmarks.parts.grids import STEP, View, between_nodes, grey_of, peaks_beside
from wingtrace.pose3d.landmarks.parts.hog import hog_of, windows_of
from wingtrace.pose3d.landmarks.parts.locator import Locator
from wingtrace.pose3d.landmarks.parts.mixture import Explanation, Mixture

_VOTE_WEIGHT = 3  # against the scores of the landmarks' own detectors

_USUAL_ODDS = Odds(0.3, -3.5)

Piece = TypeVar("Piece", Layout, Locator, Mixture, Auxiliary, Odds)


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


@dataclass(frozen=True)
class Calibration:
    odds: Odds = _USUAL_ODDS
    held_out_px: float | None = None


def _nearest_animal(pose: Floats, animals: Floats) -> Floats:
    """A model finds one animal in an image, and any of the labelled ones will do."""
    nearest: Floats = animals[np.nanmean(length_of(animals - pose), axis=1).argmin()]
    return nearest


def calibrated(
    model: Model, labelled: Labelled, rows: Ints, is_over: Callable[[], bool]
) -> Calibration:
    """On as many of the images of `rows` as there is time for."""
    names, checks = np.asarray(labelled.names)[rows], []
    for first in np.unique(names, return_index=True)[1]:
        if is_over():
            break
        places, scores = model.candidates(*model.searched(grey_of(labelled.images[rows[first]])))
        truth = _nearest_animal(places[:, 0], labelled.points[rows[names == names[first]]])
        checks.append((places, scores, truth))
    if not checks:
        return Calibration()
    places, scores, truth = (np.array(column) for column in zip(*checks, strict=True))
    odds = Calibration().odds.refitted(scores, places, truth, near_px(model.layout.size_px))
    return Calibration(odds, float(length_of(places[:, :, 0] - truth)[is_seen(truth)].mean()))


def state_of(landmarks: tuple[str, ...], model: Model, calibration: Calibration) -> State:
    settings: dict[str, Any] = {
        "landmarks": list(landmarks),
        "held_out_px": calibration.held_out_px,
        "auxiliary_parts": 0 if model.auxiliary is None else len(model.auxiliary.detectors),
    }
    arrays = {}
    for piece in (model.layout, model.locator, model.mixture, model.auxiliary, calibration.odds):
        for name, value in vars(piece).items() if piece is not None else ():
            key = f"{type(piece).__name__.lower()}_{name}"
            if isinstance(value, np.ndarray):
                arrays[key] = value
            else:
                settings[key] = value
    return State(settings, arrays)


def _piece(kind: type[Piece], state: State) -> Piece:
    values, prefix = {**state.settings, **state.arrays}, kind.__name__.lower()
    return kind(**{field.name: values[f"{prefix}_{field.name}"] for field in fields(kind)})


def contents_of(state: State) -> tuple[tuple[str, ...], Model, Calibration]:
    try:
        model = Model(
            _piece(Layout, state),
            _piece(Locator, state),
            _piece(Mixture, state),
            _piece(Auxiliary, state) if state.settings["auxiliary_parts"] else None,
        )
        calibration = Calibration(_piece(Odds, state), state.settings["held_out_px"])
        return tuple(state.settings["landmarks"]), model, calibration
    except KeyError as error:
        raise InputError(f"The model lacks {error}.", "Train it again.") from error
