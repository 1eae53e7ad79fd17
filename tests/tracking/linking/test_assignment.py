import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from wingtrace.tracking.linking.assignment import assign_pairs


@settings(max_examples=200)
@given(
    st.integers(0, 10**6), st.integers(0, 14), st.integers(0, 14), st.floats(0.05, 1), st.booleans()
)
def test_the_total_gain_is_scipys(seed, rows, columns, density, ties):
    rng = np.random.default_rng(seed)
    gains = rng.uniform(-1, 4, (rows, columns)) * (rng.random((rows, columns)) < density)
    gains = gains.round() if ties else gains
    first, second = np.nonzero(gains)
    taken = assign_pairs(7 * first, 3 * second, gains[first, second])
    useful = np.maximum(gains, 0)
    assert len(set(first[taken])) == len(set(second[taken])) == len(taken)
    assert gains[first[taken], second[taken]].sum() == pytest.approx(
        useful[linear_sum_assignment(useful, maximize=True)].sum()
    )
