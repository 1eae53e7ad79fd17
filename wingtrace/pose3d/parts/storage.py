"""A model as settings and plain arrays."""

from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from wingtrace.core.errors import InputError
from wingtrace.core.state import State
from wingtrace.pose3d.landmarks.confidence import Odds
from wingtrace.pose3d.parts.auxiliary import Auxiliary
from wingtrace.pose3d.parts.calibration import Calibration
from wingtrace.pose3d.parts.layout import Layout
from wingtrace.pose3d.parts.locator import Locator
from wingtrace.pose3d.parts.mixture import Mixture
from wingtrace.pose3d.parts.model import Model

Piece = TypeVar("Piece", Layout, Locator, Mixture, Auxiliary, Odds)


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
