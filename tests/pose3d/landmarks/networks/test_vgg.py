from inspect import getmodule

import numpy as np
import pytest
import torch

from tests.darts import darts
from wingtrace import InputError
from wingtrace.core.arrays import norm
from wingtrace.core.choices import Initialisation
from wingtrace.core.landmarks import Peaks
from wingtrace.formats.models import read_torch_weights
from wingtrace.pose3d.landmarks.methods import Training
from wingtrace.pose3d.landmarks.networks.vgg import VggFinder

# Where torchvision's vgg16 keeps its convolutions, and their channels.
LAYERS = dict(
    zip(
        (0, 2, 5, 7, 10, 12, 14, 17, 19, 21, 24, 26, 28),
        [64] * 2 + [128] * 2 + [256] * 3 + [512] * 6,
        strict=True,
    )
)


def trained(steps=1, **options):
    return VggFinder.trained(
        darts(0, 12), Training(1, steps, options={"input_size": 32, "batch": 2} | options)
    )


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    generator, stored, inputs = torch.Generator().manual_seed(0), {}, 3
    for index, channels in LAYERS.items():
        shape = (channels, inputs, 3, 3)
        stored[f"features.{index}.weight"] = torch.randn(shape, generator=generator) / (
            2 * inputs**0.5
        )
        stored[f"features.{index}.bias"], inputs = torch.full((channels,), 0.01), channels
    stored["classifier.6.bias"] = torch.zeros(1000)
    path = tmp_path_factory.mktemp("vgg") / "vgg16.pth"
    torch.save(stored, path, _use_new_zipfile_serialization=False)  # as the published file is
    return read_torch_weights(path, "features.")


def test_coordinates_are_learnt_from_scratch():
    options = {"depth": 2, "input_size": 32, "freeze": True}
    finder, test = VggFinder.trained(darts(0, 80), Training(1, 100, options=options)), darts(1, 16)
    found = Peaks.joined(list(VggFinder.from_state(finder.state()).find(test.images)))
    guess = norm(test.points - test.points.mean(axis=0)).mean()
    assert norm(found.best - test.points).mean() < guess / 3


@pytest.mark.parametrize("depth", [2, 7, 13])
def test_given_weights_are_loaded_as_deep_as_asked_and_stay_frozen(weights, depth):
    arrays = trained(weights=weights, depth=depth).state().arrays
    kept = {name.removeprefix("network."): a for name, a in arrays.items() if "features" in name}
    assert len(kept) == 2 * depth
    for name, array in kept.items():
        np.testing.assert_array_equal(array, weights[name])


def test_a_cpu_takes_small_inputs_through_frozen_layers_too(weights, monkeypatch):
    monkeypatch.setattr(getmodule(VggFinder), "device", lambda: torch.device("cpu"))
    finder = VggFinder.trained(darts(0, 12), Training(1, 1, options={"weights": weights}))
    assert 64**2 <= np.prod(finder.window.size) < 80**2


def test_finetuning_changes_them(weights):
    arrays = (
        trained(3, weights=weights, depth=2, freeze=False, augment=["rotate", "scale"])
        .state()
        .arrays
    )
    assert (
        0 < np.abs(arrays["network.features.0.weight"] - weights["features.0.weight"]).max() < 0.01
    )


@pytest.mark.parametrize(
    ("init", "deviation"), [(Initialisation.GAUSSIAN, 0.01), (Initialisation.XAVIER, 0.059)]
)
def test_initialisations(init, deviation):
    arrays = trained(depth=2, init=init, freeze=True).state().arrays
    assert arrays["network.features.2.weight"].std() == pytest.approx(deviation, rel=0.05)


def test_weights_of_another_network_are_refused(weights):
    with pytest.raises(InputError, match=r"features\.2\.weight is missing or of another shape"):
        trained(weights=weights | {"features.2.weight": np.zeros((64, 32, 3, 3))})


def test_a_file_that_holds_code_is_not_run(tmp_path):
    torch.save({"features.0.weight": print}, tmp_path / "odd.pth")
    with pytest.raises(InputError, match="not a file of plain weights"):
        read_torch_weights(tmp_path / "odd.pth", "features.")
