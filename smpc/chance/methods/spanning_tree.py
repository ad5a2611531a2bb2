"""The maximum spanning tree of a complete graph, by Kruskal's algorithm.

A step needs a new tree on a few dozen rows. At that size SciPy's routine spends several times as
long on its sparse formats as this takes in all.
"""

import numpy as np

from smpc.arrays import Array, Indices


def heaviest_tree(weights: Array) -> Indices:
    """Return the tree's edges, shape (2, size − 1), from the upper triangle of `weights`."""
    size = len(weights)
    nodes = np.arange(size)
    first, second = (nodes[:, None] < nodes).nonzero()
    # Rounding settles ties the same way in any units.
    waiting = (-weights[first, second].round(12)).argsort(kind="stable")
    # Each node's component, and each component's nodes.
    component, members = list(range(size)), [[node] for node in range(size)]
    chosen: list[int] = []
    while len(waiting):
        batch, waiting = waiting[: 3 * size], waiting[3 * size :]
        for pair, i, j in zip(
            batch.tolist(), first[batch].tolist(), second[batch].tolist(), strict=True
        ):
            kept, merged = component[i], component[j]
            if kept == merged:
                continue
            chosen.append(pair)
            members[kept] += members[merged]
            for node in members[merged]:
                component[node] = kept
        # Most pairs that are left would close a cycle by now, and are dropped all at once.
        components = np.array(component)
        waiting = waiting[components[first[waiting]] != components[second[waiting]]]
    edges = np.array(sorted(chosen), dtype=np.intp)
    return np.array([first[edges], second[edges]])
