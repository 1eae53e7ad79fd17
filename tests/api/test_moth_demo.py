import shutil
import warnings

import pytest

from tests.walkthroughs import follow, missing_files
from wingtrace.core.choices import LandmarkMethod
from wingtrace.demo.moth import run_moth_demo
from wingtrace.demo.run import _Demo


@pytest.fixture(scope="module")
def moth(tmp_path_factory):
    folder = tmp_path_factory.mktemp("moth")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # so few frames give warnings
        return folder, run_moth_demo(folder, LandmarkMethod.MIXTURE, minutes=5, frames=64)


def test_the_moth_demo_measures_the_simulated_beat(cli, moth):
    folder, summary = moth
    truth = summary["truth"]
    assert summary["wingbeat_hz"] == pytest.approx(truth["wingbeat_hz"], rel=0.05)
    assert summary["stroke_amplitude_deg"] == pytest.approx(truth["stroke_amplitude_deg"], rel=0.15)
    assert truth["median_error_m"] < 0.003
    assert "Wingbeat 2" in str(_Demo(folder, summary))
    before = (folder / "overlay.mp4").read_bytes()
    assert cli.raw(*summary["commands"][-1].split()[1:]).exit_code == 0
    assert (folder / "overlay.mp4").read_bytes() == before


def test_the_walk_through_for_a_moth(cli, moth):
    added = {"landmarks train": ("--method", "mixture")}
    done = follow(cli, "lab-moth.md", lambda name: shutil.copytree(moth[0], name), added)
    true_hz = moth[1]["truth"]["wingbeat_hz"]
    assert done["wingbeat"]["median_frequency_hz"] == pytest.approx(true_hz, rel=0.05)
    assert missing_files("lab-moth.md") == []
