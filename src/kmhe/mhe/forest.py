"""Regression trees over the filter bank. They answer with means of lab values, so they never leave the lab's range.

    output = Σ_trees value of the leaf that the filters fall into

The nodes of all trees lie in one array, each tree in depth-first order. So a node's left child is the next node.
`kmhe.fitting.trees` fits them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices, are_indices
from kmhe.jit import compiled_in_place

LEAF = -1


class Forest(NamedTuple):
    roots: Indices  # (trees,)
    targets: Indices  # (trees,) the output that each tree adds to
    filters: NDArray[np.int32]  # (nodes,) what a node asks about, in the flattened filters; or LEAF
    right: NDArray[np.int32]  # (nodes,) the child for a filter above the threshold
    values: NDArray[np.float32]  # (nodes,) the threshold, or what a leaf adds

    def check(self, filters: int, outputs: int) -> None:
        """Every path must end in a leaf, since compiled code checks no index."""
        nodes = len(self.values)
        splits = np.flatnonzero(self.filters != LEAF)
        leads_on = bool(np.all(self.right[splits] > splits)) and are_indices(self.right[splits], nodes)
        names_filters = are_indices(self.filters[splits], filters)
        has_ends = are_indices(self.roots, nodes) and are_indices(self.targets, outputs)
        if not (leads_on and names_filters and has_ends and np.isfinite(self.values).all()):
            raise ValueError("the readout's trees make no sense")


NO_FOREST = Forest(
    roots=np.zeros(0, np.int64),
    targets=np.zeros(0, np.int64),
    filters=np.zeros(0, np.int32),
    right=np.zeros(0, np.int32),
    values=np.zeros(0, np.float32),
)


@compiled_in_place
def add_forest(forest: Forest, filters: Array, out: Array) -> None:
    for tree in range(len(forest.roots)):
        node = forest.roots[tree]
        while forest.filters[node] != LEAF:
            is_above = filters.flat[forest.filters[node]] > forest.values[node]
            node = np.int64(forest.right[node]) if is_above else node + 1
        out[forest.targets[tree]] += forest.values[node]
