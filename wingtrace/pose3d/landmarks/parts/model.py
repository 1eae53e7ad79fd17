"""A trained model of the methods `mixture` and `parts`: its search of an image, and its storage."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Singles, is_seen, norm
from wingtrace.core.errors import InputError
from wingtrace.core.landmarks import CANDIDATES, LabelledImages, near_px
from wingtrace.core.state import ModelState
from wingtrace.pose3d.landmarks.confidence import Odds
from wingtrace.pose3d.landmarks.parts.alignment import BORDER, Locator, MeanShape, halve_view
from wingtrace.pose3d.landmarks.parts.auxiliary import AuxiliaryParts, Firings
from wingtrace.pose3d.landmarks.parts.features import (
    STEP,
    View,
    compute_hog,
    hog_windows,
    list_peaks,
    refine_peaks,
    to_grey,
)
from wingtrace.pose3d.landmarks.parts.mixture import Explanation, Mixture

_VOTE_WEIGHT = 3  # of the auxiliary parts' votes, against the scores of the landmarks' detectors
_DEFAULT_ODDS = Odds(0.3, -3.5)  # until held-out images have calibrated them

# A stored key is one of these prefixes and the name of a field, so those names must stay.
_STORED: dict[str, Any] = {
    "layout": MeanShape,
    "locator": Locator,
    "mixture": Mixture,
    "auxiliary": AuxiliaryParts,
    "odds": Odds,
}


@dataclass(frozen=True, eq=False)
class SearchedView:
    """What the mixture and the auxiliary parts find in one view."""

    view: View
    explanations: list[Explanation]  # by the best few components, best first
    votes: Singles
    firings: Firings | None

    def to_image(self, nodes: Floats) -> Floats:
        return self.view.to_image(STEP * nodes + BORDER)


@dataclass(frozen=True, eq=False)
class PartsModel:
    layout: MeanShape
    locator: Locator
    mixture: Mixture
    auxiliary: AuxiliaryParts | None = None
    odds: Odds = _DEFAULT_ODDS
    held_out_px: float | None = None

    def search(self, grey: Image) -> SearchedView:
        """Find the view that shows the animal best."""
        tried = (
            (self._search_view(grey, centre, heading), match)
            for centre, heading, match in self.locator.locate(grey)
        )
        found, _ = max(tried, key=lambda attempt: attempt[0].explanations[0].score + attempt[1])
        if self.layout.turns:  # the landmarks give the heading better than the locator does
            return self._search_view(grey, *self.layout.placement(self.candidates(found)[0][:, 0]))
        return found

    def _search_view(self, grey: Image, centre: Floats, heading: float) -> SearchedView:
        view = self.layout.view(centre, heading, grey)
        shown, contrast = view.cut(grey), self.locator.contrast
        windows = hog_windows(compute_hog(shown, contrast))
        responses, (rows, columns) = self.mixture.responses(windows), windows.shape[:2]
        votes, firings = np.zeros((len(self.layout.shape), rows, columns), np.float32), None
        if self.auxiliary is not None:
            firings = self.auxiliary.detect(hog_windows(compute_hog(halve_view(shown), contrast)))
            votes = self.auxiliary.votes(firings, rows, columns)
        return SearchedView(
            view, self.mixture.explain(responses, _VOTE_WEIGHT * votes), votes, firings
        )

    def candidates(self, found: SearchedView) -> tuple[Floats, Floats]:
        """Return (landmarks, CANDIDATES, 2) places in the image and their scores, or NaN.

        A score is the evidence at the place beyond that of a blank image, plus the lead of the
        best pose that uses it over the best that uses another candidate.
        """
        trees = [tree for _, tree in found.explanations]
        marginals = [
            t.max_marginals() + np.float32(score - t.score) for score, t in found.explanations
        ]
        overall = np.max(marginals, axis=0)
        apart = max(near_px(self.layout.size_px) / (STEP * self.layout.pixel_px), 1.5)
        places = np.full((len(overall), CANDIDATES, 2), np.nan)
        scores = np.full(places.shape[:2], np.nan)
        for landmark, first in enumerate(trees[0].nodes()):
            nodes = list_peaks(overall[landmark], first, CANDIDATES, apart)
            places[landmark, : len(nodes)] = refine_peaks(overall[landmark], nodes)
            places[landmark, 0] = refine_peaks(marginals[0][landmark], nodes[:1])[0]
            x, y = nodes.T
            totals = overall[landmark, y, x]
            evidence = np.max([tree.evidence[landmark, y, x] for tree in trees], axis=0)
            evidence -= self.mixture.blank_score(landmark)
            leads = totals - totals[0]
            leads[0] = -leads[1] if len(nodes) > 1 else evidence[0]
            scores[landmark, : len(nodes)] = evidence + leads
        return found.to_image(places), scores


def calibrate_odds(
    model: PartsModel, labelled: LabelledImages, rows: Ints, is_over: Callable[[], bool]
) -> tuple[Odds, float | None]:
    """Fit the odds, and measure the mean error, on as many images of `rows` as time allows."""
    names, checks = np.asarray(labelled.names)[rows], []
    for first in np.unique(names, return_index=True)[1]:
        if is_over():
            break
        places, scores = model.candidates(model.search(to_grey(labelled.images[rows[first]])))
        # A model finds one animal in an image, and any of the labelled ones will do.
        animals = labelled.points[rows[names == names[first]]]
        nearest = np.nanmean(norm(animals - places[:, 0]), axis=1).argmin()
        checks.append((places, scores, animals[nearest]))
    if not checks:
        return _DEFAULT_ODDS, None
    places, scores, truth = (np.array(column) for column in zip(*checks, strict=True))
    odds = _DEFAULT_ODDS.refit(scores, places, truth, near_px(model.layout.size_px))
    return odds, float(norm(places[:, :, 0] - truth)[is_seen(truth)].mean())


def store_model(landmarks: tuple[str, ...], model: PartsModel) -> ModelState:
    settings: dict[str, Any] = {
        "landmarks": list(landmarks),
        "held_out_px": model.held_out_px,
        "auxiliary_parts": 0 if model.auxiliary is None else len(model.auxiliary.detectors),
    }
    arrays: dict[str, Any] = {}
    for prefix in _STORED:
        piece = getattr(model, prefix)
        for name, value in vars(piece).items() if piece is not None else ():
            (arrays if isinstance(value, np.ndarray) else settings)[f"{prefix}_{name}"] = value
    return ModelState(settings, arrays)


def restore_model(state: ModelState) -> tuple[tuple[str, ...], PartsModel]:
    values = {**state.settings, **state.arrays}
    try:
        pieces = {
            prefix: kind(**{field.name: values[f"{prefix}_{field.name}"] for field in fields(kind)})
            for prefix, kind in _STORED.items()
            if kind is not AuxiliaryParts or values["auxiliary_parts"]
        }
        return tuple(values["landmarks"]), PartsModel(**pieces, held_out_px=values["held_out_px"])
    except KeyError as error:
        raise InputError(f"The model lacks {error}.", "Train it again.") from error
