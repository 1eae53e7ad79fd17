"""Random Markov fields, and pgmpy's view of them. The benchmarks use these too."""

import logging
import warnings
from itertools import combinations

import numpy as np


def lattice(cameras, frames):
    """Edges as in a pose: between the cameras of a frame, and a camera's consecutive frames."""
    nodes = np.arange(frames * cameras).reshape(frames, cameras)
    across = [pair for row in nodes for pair in combinations(row, 2)]
    return np.array([*across, *zip(nodes[:-1].ravel(), nodes[1:].ravel(), strict=True)])


def random_field(rng, edges, states):
    pairwise = rng.uniform(0, 2, (len(edges), states, states)).astype(np.float32)
    return rng.uniform(0, 2, (edges.max() + 1, states)), edges, pairwise


def network(unary, edges, pairwise, potential):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pgmpy.factors.discrete import DiscreteFactor
        from pgmpy.models import DiscreteMarkovNetwork
    logging.getLogger("pgmpy").setLevel(logging.ERROR)
    states, names = unary.shape[1], [[f"n{node}" for node in edge] for edge in edges]
    model = DiscreteMarkovNetwork(names)
    model.add_factors(
        *(DiscreteFactor([f"n{i}"], [states], potential(costs)) for i, costs in enumerate(unary)),
        *(
            DiscreteFactor(ends, [states] * 2, potential(costs))
            for ends, costs in zip(names, pairwise, strict=True)
        ),
    )
    return model


def exact_states(unary, edges, pairwise):
    """The mode of the whole joint distribution, so only for small fields."""
    model = network(unary, edges, pairwise, lambda costs: np.exp(-costs.astype(float)))
    from pgmpy.inference import VariableElimination

    names = [f"n{node}" for node in range(len(unary))]
    found = VariableElimination(model).map_query(names, show_progress=False)
    return np.array([found[name] for name in names])
