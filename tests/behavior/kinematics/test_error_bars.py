import numpy as np
import pandas as pd
import pytest

import wingtrace
from tests.behavior.kinematics.flights import helix

TIME = np.arange(3000) / 200
TRUE = {"speed_m_s": 5.0, "acceleration_m_s2": 12.5}


def measure(points, sigma=None, **options):
    table = pd.DataFrame(points, columns=list("xyz")).assign(frame=np.arange(len(points)))
    if sigma:
        table = table.assign(sigma_x=sigma, sigma_y=sigma, sigma_z=sigma)
    return wingtrace.measure_kinematics(table, fps=200, **options)


@pytest.mark.parametrize("name", TRUE)
def test_fresh_noise_gives_error_bars_of_the_right_size(rng, name):
    frames = measure(helix(TIME) + rng.normal(0, 0.003, (3000, 3)), smooth=0.3).frames
    sigmas = frames[f"sigma_{name}"]
    # Under 1, since the taper is taken for the points' weights, which errs on the wide side.
    assert 0.6 < ((frames[name] - TRUE[name]) / sigmas).std() < 1
    assert sigmas[0] > 3 * sigmas.median()


@pytest.mark.parametrize("name", TRUE)
def test_a_sway_counts_as_error_only_within_the_positions_error_bars(name):
    points = helix(TIME) + 0.005 * np.sqrt(2) * np.sin(2 * np.pi * 8 * TIME)[:, None]
    unsure, sure = (measure(points, sigma, smooth=0.05).frames for sigma in (0.005, 1e-4))
    assert 0.5 < ((unsure[name] - TRUE[name]) / unsure[f"sigma_{name}"]).std() < 1.2
    assert sure[f"sigma_{name}"].median() < 0.1 * unsure[f"sigma_{name}"].median()


def test_error_bars_follow_the_scale_and_are_drawn():
    points = helix(TIME[:300])
    metres, scaled = measure(points, 0.01), measure(1000 * points, 10.0, scale=0.001)
    expected = metres.frames["sigma_speed_m_s"].to_numpy()
    assert scaled.frames["sigma_speed_m_s"].to_numpy() == pytest.approx(expected, rel=1e-3)
    (band,) = metres.plot().axes[0].collections
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(
        5 + 1.96 * expected.max(), 1e-3
    )
