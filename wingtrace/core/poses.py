"""A body's posture as the named columns of pose.csv, and back."""

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats
from wingtrace.core.body import POSTURE

POSTURE_COLUMNS = (
    "shoulder_deg",
    "wrist_deg",
    "fold",
    "sweep_deg",
    "twist_deg",
    "asymmetry_deg",
    "chord_scale",
    "girth_scale",
    "length_scale",
)


def posture_columns(postures: Floats) -> dict[str, Floats]:
    return {
        name: np.degrees(values)
        if name.endswith("_deg")
        else np.exp(values)
        if name.endswith("_scale")
        else values
        for name, values in zip(POSTURE_COLUMNS, postures.T, strict=True)
    }


def postures_in(table: pd.DataFrame) -> Floats:
    postures = np.empty((len(table[POSTURE_COLUMNS[0]]), POSTURE))
    for index, name in enumerate(POSTURE_COLUMNS):
        values = np.asarray(table[name], np.float64)
        postures[:, index] = (
            np.radians(values)
            if name.endswith("_deg")
            else np.log(values)
            if name.endswith("_scale")
            else values
        )
    return postures
