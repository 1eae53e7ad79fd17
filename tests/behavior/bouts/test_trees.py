import numpy as np
import pytest

from wingtrace.behavior.bouts.methods.base import Task, train_lightgbm
from wingtrace.behavior.bouts.methods.trees import MAX_LEAVES, Forest


@pytest.mark.parametrize(("classes", "least_rows"), [(2, 2), (3, 2), (3, 900)])
def test_the_forest_gives_lightgbms_own_sums(rng, classes, least_rows):
    train, test = rng.normal(size=(2, 1300, 4)).round(1).astype(np.float32)
    train[:, :2][rng.random((1300, 2)) < 0.2] = np.nan
    test[rng.random(test.shape) < 0.2] = np.nan
    wanted = (np.nan_to_num(train, nan=2).sum(axis=1) + rng.normal(size=1300)).astype(int) % classes
    task = Task(classes, False, 10)
    booster = train_lightgbm(
        train, wanted, task, 5, num_leaves=MAX_LEAVES, min_data_in_leaf=least_rows
    )
    theirs = booster.predict(test, raw_score=True).reshape(1300, -1)
    np.testing.assert_allclose(
        Forest.from_lightgbm(booster.dump_model()).sums(test, theirs.shape[1]), theirs, atol=1e-5
    )
