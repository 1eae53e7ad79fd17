import warnings

import pytest

from wingtrace.cli.demo import _describe_moth
from wingtrace.core.choices import LandmarkMethod
from wingtrace.project.demo.moth import run_moth_demo


def test_the_moth_demo_measures_the_simulated_beat(cli, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # so few frames raise doubts
        summary = run_moth_demo(tmp_path, LandmarkMethod.MIXTURE, minutes=5, frames=64)
    truth = summary["truth"]
    assert summary["wingbeat_hz"] == pytest.approx(truth["wingbeat_hz"], rel=0.05)
    assert summary["stroke_amplitude_deg"] == pytest.approx(truth["stroke_amplitude_deg"], rel=0.15)
    assert truth["median_error_m"] < 0.003
    assert "Wingbeat 2" in "\n".join(_describe_moth(summary))
    before = (tmp_path / "overlay.mp4").read_bytes()
    assert cli.raw(*summary["commands"][-1].split()[1:]).exit_code == 0
    assert (tmp_path / "overlay.mp4").read_bytes() == before
