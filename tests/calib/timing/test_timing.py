import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wingtrace
from tests.scenes import arc_session, distance, said
from wingtrace.calib.timing.clock import Timing
from wingtrace.calib.timing.resampling import PathInterpolator
from wingtrace.calib.timing.sync import match_wands
from wingtrace.simulate.rigs import (
    arc_rig,
    circling_motion,
    desynchronize,
    observe_moving,
    positions_at_exposure,
    wand_motion,
)

timings = st.builds(
    Timing,
    st.floats(-5, 5),
    st.sampled_from([0.5, 1.0, 1.0001, 1.2, 2.0]),
    st.tuples(st.floats(-0.9, 0.9), st.floats(-0.9, 0.9)),
)


@given(timings)
def test_a_path_is_put_back_at_the_common_instants(timing):
    rng = np.random.default_rng(0)
    rig, flight = arc_rig(rng, 1, range_m=9).timed([timing]), circling_motion(rng, 1, 1.0, 3.0)
    (camera,), frames = rig.cameras, np.delete(np.arange(40), [*range(15, 25), 30])
    pixels = camera.project(positions_at_exposure(rig, flight, 1, 40, 120)[0, frames, 0])
    paths = PathInterpolator(camera, 0 * frames, frames, pixels)
    series, common = paths.instants()
    own = timing.to_camera_frames(common)
    assert len(common) > 24 / timing.rate
    assert not ((own > 15.5) & (own < 23.5)).any()
    true = camera.project(flight(common[:, None] / 120)[:, 0])
    assert distance(paths.at(series, common).pixels, true).max() < 0.05
    assert np.isnan(paths.at(series + 1, common).pixels).all()


def test_a_turned_camera_reads_out_the_same_pixels_at_the_same_times():
    timing, pixels = Timing(0.2, 1.0, (0.1, 0.8)), np.array([[10.0, 400.0], [600.0, 30.0]])
    turned = np.column_stack([479 - pixels[:, 1], pixels[:, 0]])
    frames = np.array([3, 3])
    assert timing.turned().exposed(frames, turned, (480, 640)) == pytest.approx(
        timing.exposed(frames, pixels, (640, 480))
    )


def test_a_waved_wand_gives_offsets_drift_and_readout(rng, tmp_path):
    rig = desynchronize(rng, arc_rig(rng), 0.9, drift=2e-3)
    wand = observe_moving(
        rng, rig, positions_at_exposure(rig, wand_motion(rng, 1.5, 0.8), 2, 300, 20), 0.3
    )
    wand[1, 100:140] = wand[1, 100:140, ::-1]
    result = wingtrace.calibrate_wand(wand, 0.8, size=(1280, 1024))
    wingtrace.write_rig(tmp_path / "rig.toml", result.rig)
    found = wingtrace.read_rig(tmp_path / "rig.toml")
    assert result.timing_terms == ("offset", "drift", "readout")
    for one, other in zip(found.cameras, rig.cameras, strict=True):
        ends = np.array([0.0, 300.0])
        assert one.timing.to_camera_frames(ends) == pytest.approx(
            other.timing.to_camera_frames(ends), abs=0.02
        )
        assert one.timing.readout == pytest.approx((0, 0.9), abs=0.09)
    assert result.wand_score < 0.5
    assert said(wingtrace.triangulate(found, wand[:, :50]).warnings, "timed=True")
    assert np.nanmedian(wingtrace.triangulate(found, wand[:, :50], timed=True).error_px) < 0.4


def test_an_impossible_readout_is_held_at_one_frame_and_warned_of(rng):
    rig = arc_rig(rng).timed(Timing(readout=(0.0, frames)) for frames in (0.6, 1.4, 0.6))
    places = positions_at_exposure(rig, wand_motion(rng, 1.5, 0.8), 2, 100, 20)
    wand, lenses = observe_moving(rng, rig, places, 0.2), [camera.lens for camera in rig.cameras]
    result = wingtrace.calibrate_wand(wand, 0.8, lenses, lens_terms=["focal"])
    readouts = result.checks.query("name == 'readout'")
    assert list(readouts["value"]) == pytest.approx([0.6, 1.4, 0.6], abs=0.12)
    assert list(readouts["passed"]) == [True, False, True]
    assert result.rig.cameras[1].timing.readout == (0, 1)
    assert np.isnan(result.cameras["readout_sigma"][1])
    assert said(result.warnings, "converted to a higher frame rate")


def test_no_timing_is_invented(rng):
    rig = arc_rig(rng)
    waved = observe_moving(
        rng, rig, positions_at_exposure(rig, wand_motion(rng, 1.5, 0.8), 2, 200, 20)
    )
    for wand in (waved, arc_session(rng).wand):
        assert not wingtrace.calibrate_wand(wand, 0.8, size=(1280, 1024)).rig.is_timed


@pytest.mark.parametrize(("lag", "frames"), [(0, 500), (37, 500), (-120, 500), (9, 100)])
def test_whole_frames_of_lag_are_found_without_a_calibration(rng, lag, frames):
    rig = arc_rig(rng, 2).timed([Timing(), Timing(lag)])
    one, other = observe_moving(
        rng, rig, positions_at_exposure(rig, wand_motion(rng, 1.5, 0.8), 2, frames, 25), missing=0.1
    )
    found, gain = match_wands(one, other[:, ::-1])
    assert (found, gain > 2) == (lag, bool(lag))


@pytest.mark.parametrize("line", ["rate = 0", 'offset = "late"', "readout = 0.5"])
def test_damaged_timing_is_refused_with_its_place(rng, tmp_path, line):
    wingtrace.write_rig(path := tmp_path / "rig.toml", arc_rig(rng, 1))
    path.write_text(f"{path.read_text()}\n[metadata.timing.cam1]\n{line}\n")
    with pytest.raises(wingtrace.InputError, match=r"metadata\.timing\.cam1"):
        wingtrace.read_rig(path)
