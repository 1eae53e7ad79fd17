import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.fields import exact_states, lattice, random_field
from wingtrace.pose3d.templates.mrf import minimize_energy, total_energy


@given(st.integers(0, 10**6), st.integers(2, 8), st.integers(2, 4), st.booleans())
def test_on_a_tree_the_answer_is_pgmpys_exact_one(seed, nodes, states, ties):
    rng = np.random.default_rng(seed)
    names = rng.permutation(nodes)
    edges = names[[[rng.integers(child), child] for child in range(1, nodes)]]
    unary, edges, pairwise = random_field(rng, edges, states)
    field = (unary.round(), edges, pairwise.round()) if ties else (unary, edges, pairwise)
    ours, exact = minimize_energy(*field), exact_states(*field)
    assert total_energy(*field, ours) == pytest.approx(total_energy(*field, exact), abs=1e-4)
    assert ties or ours.tolist() == exact.tolist()


def test_on_small_loopy_graphs_it_is_mostly_exact_and_never_far_off(rng):
    fields = [random_field(rng, lattice(3, 3), 3) for _ in range(30)]
    excess = np.array(
        [total_energy(*f, minimize_energy(*f)) - total_energy(*f, exact_states(*f)) for f in fields]
    )
    assert np.mean(excess < 1e-4) >= 0.8
    assert -1e-4 < excess.min() <= excess.max() < 1
