import numpy as np
import pytest
from scipy.io import loadmat

from tests.moths import measure_variety
from wingtrace.simulate.moth.scene import hovering_moth


def test_the_simulated_moth_is_as_varied_as_the_real_one(data):
    cells = loadmat(data / "breslav-moth-labels" / "cam1_annotations_pts.mat")["cam_state_save"]
    rows = np.array([cell.ravel() for cell in cells.ravel()], float)
    # The file has head, right tip, abdomen and left tip, and negates a hidden point.
    labels = rows[:, 1:].reshape(-1, 4, 2)[:, [0, 2, 3, 1]]
    real = measure_variety(np.abs(labels), labels[..., 0] < 0)
    flights = [measure_variety(*hovering_moth(seed).labels(0)) for seed in range(4)]
    sizes = {"span_px", "body_px", "stroke_px", "period_frames"}
    for name, value in real.items():
        # Two seconds hold few slow swings and few hidden points, so those figures are rough.
        rough = name.endswith(("memory_frames", "share"))
        tolerance = 0.06 if name in sizes else 0.4 if rough else 0.25
        simulated = np.mean([flight[name] for flight in flights])
        assert simulated == pytest.approx(value, rel=tolerance), name
