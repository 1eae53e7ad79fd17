from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from wingtrace.core.viterbi import viterbi


@given(st.integers(1, 5), st.integers(1, 3), st.integers(0, 4), st.integers(0, 1000))
def test_no_path_scores_more_wherever_the_rows_are_cut(rows, states, cut, seed):
    rng = np.random.default_rng(seed)
    scores, steps = rng.normal(size=(rows, states)), rng.normal(size=(rows, states, states))

    def total(path):
        moves = sum(steps[row, path[row], path[row - 1]] for row in range(1, rows))
        return scores[np.arange(rows), path].sum() + moves

    blocks = [(scores[part], steps[part]) for part in (slice(1, 1 + cut), slice(1 + cut, None))]
    assert tuple(viterbi(scores[0], blocks)) == max(product(range(states), repeat=rows), key=total)
