"""Answers for small systems by enumeration, in NumPy, SciPy and NetworkX alone."""

import itertools

import networkx as nx
import numpy as np
from scipy import special, stats


def all_states(size):
    return np.array(list(itertools.product([False, True], repeat=size)))


def connects(edges, terminals):
    def works(state):
        graph = nx.Graph([edge for edge, up in zip(edges, state, strict=True) if up])
        graph.add_nodes_from(terminals)
        return set(terminals) <= nx.node_connected_component(graph, terminals[0])

    return works


def table_of(function, size):
    return np.array([function(state) for state in all_states(size)])


def independent(failure, size):
    """The probability of each state."""
    failure = np.broadcast_to(failure, size)
    return np.where(all_states(size), 1 - failure, failure).prod(1)


def exchangeable(pmf):
    size = len(pmf) - 1
    failed = (~all_states(size)).sum(1)
    return np.asarray(pmf)[failed] / special.comb(size, failed)


def beta_mixture(a, b, failure_at, size):
    """Exact if `failure_at` is a polynomial of low degree."""
    nodes, weights = special.roots_sh_jacobi(30, a + b - 1, a)
    return sum(
        weight * independent(failure_at(node), size)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True)
    )


def cascade_pmf(size, disturbance, transfer):
    load = disturbance + np.arange(size) * transfer
    pmf = stats.binom.pmf(np.arange(size), size, np.minimum(load, 1)) * disturbance / load
    return np.append(pmf, 1 - pmf.sum())


def assert_agrees(result, exact):
    """Within four standard errors, which must be small enough for that to mean something."""
    assert abs(result.value - exact) <= 4 * result.std_error + 1e-9 * abs(exact)
    assert result.std_error <= 0.1 * abs(exact)
