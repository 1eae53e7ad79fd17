from itertools import product

import numpy as np
import pytest

from wingtrace.pose3d.landmarks.parts.features import list_peaks, refine_peaks
from wingtrace.pose3d.landmarks.parts.mixture import (
    SolvedTree,
    cluster_by_affinity,
    distance_transform,
    learn_springs,
    learn_tree,
)


def nodes_in(rows, columns):
    return np.array([(x, y) for y in range(rows) for x in range(columns)])


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (13, 8)])
@pytest.mark.parametrize("offset", [(0.0, 0.0), (2.3, -1.6), (-40.0, 25.5)])
def test_the_distance_transform_equals_brute_force(rng, shape, offset):
    scores, stiffness = rng.normal(0, 3, shape).astype(np.float32), rng.uniform(0.01, 2, 2)
    nodes = nodes_in(*shape)
    strain = (nodes - nodes[:, None] - offset) ** 2 @ stiffness
    expected = (scores.ravel() - strain).max(axis=1).reshape(shape)
    found = distance_transform(scores, np.array(offset), stiffness)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-4)


def test_inference_equals_trying_every_configuration(rng):
    edges, nodes = np.array([[0, 2], [2, 1], [2, 3]]), nodes_in(3, 4)
    offsets, stiffness = rng.normal(0, 1, (3, 2)), rng.uniform(0.2, 1, (3, 2))
    evidence = rng.normal(0, 2, (4, 3, 4)).astype(np.float32)
    choices = np.array(list(product(range(12), repeat=4)))
    stretch = nodes[choices[:, edges[:, 1]]] - nodes[choices[:, edges[:, 0]]] - offsets
    totals = evidence.reshape(4, 12)[np.arange(4), choices].sum(axis=1)
    totals = totals - (stiffness * stretch**2).sum(axis=(1, 2))

    solution = SolvedTree(edges, offsets, stiffness, evidence)

    assert solution.score == pytest.approx(totals.max(), abs=1e-4)
    np.testing.assert_array_equal(solution.nodes(), nodes[choices[totals.argmax()]])
    marginals = [[totals[column == node].max() for node in range(12)] for column in choices.T]
    np.testing.assert_allclose(solution.max_marginals().reshape(4, 12), marginals, atol=1e-4)


def test_the_tree_follows_the_joints_despite_gaps(rng):
    chain = np.cumsum(rng.normal(5, 1, (200, 4, 2)), axis=1)[:, [0, 2, 3, 1]]
    chain[rng.random((200, 4)) < 0.2] = np.nan
    assert learn_tree(chain).tolist() == [[0, 3], [3, 1], [1, 2]]


def test_landmarks_never_labelled_together_still_get_a_spring():
    poses = np.array([[[0.0, 0.0], [np.nan, np.nan]], [[np.nan, np.nan], [6.0, 2.0]]])
    offsets, variances = learn_springs(poses, learn_tree(poses), [np.arange(2)])
    assert offsets.tolist() == [[[6.0, 2.0]]]
    assert (variances > 0).all()


def similarity_of_three_groups(rng):
    values = np.repeat([0.0, 10.0, 20.0], 6) + rng.normal(0, 0.1, 18)
    return -np.abs(values - values[:, None])


def test_affinity_propagation_finds_groups_and_keeps_to_its_limit(rng):
    similarity = similarity_of_three_groups(rng)
    assert (
        np.array(cluster_by_affinity(similarity, 10)).tolist()
        == np.arange(18).reshape(3, 6).tolist()
    )
    assert len(cluster_by_affinity(similarity, 2)) == 2
    assert len(cluster_by_affinity(np.ones((5, 5)), 10)) == 1


def test_clustering_survives_messages_that_never_settle(rng, monkeypatch):
    from sklearn.cluster import affinity_propagation

    monkeypatch.setattr(
        "wingtrace.pose3d.landmarks.parts.mixture.affinity_propagation",
        lambda *given, **named: affinity_propagation(*given, **named, max_iter=1),
    )
    clusters = cluster_by_affinity(similarity_of_three_groups(rng), 10)
    assert sorted(np.concatenate(clusters)) == list(range(18))
    assert all(len(set(rows // 6)) == 1 for rows in clusters)


def test_peaks_are_apart_and_between_nodes():
    y, x = np.mgrid[:12, :20]
    hills = [5 - (x - 4.3) ** 2 - (y - 6.8) ** 2, 3 - (x - 15) ** 2 - (y - 2.25) ** 2]
    scores = np.max(hills, axis=0).astype(np.float32)
    nodes = list_peaks(scores, np.array([4, 7]), 4, 2.0)
    np.testing.assert_allclose(refine_peaks(scores, nodes), [[4.3, 6.8], [15, 2.25]], atol=1e-4)
