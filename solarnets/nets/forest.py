"""Random forests (Breiman 2001): scikit-learn fits them, and they run and export as tensors."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn


class _Tree(Protocol):
    """scikit-learn's arrays of one fitted tree, each with an entry for every node. A leaf's children are -1."""

    node_count: int
    max_depth: int
    children_left: np.ndarray
    children_right: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    value: np.ndarray  # (node, 1, class), with one class for a regression


class _Estimator(Protocol):
    tree_: _Tree


class _FittedForest(Protocol):
    estimators_: Sequence[_Estimator]


def _branches(tree: _Tree, root: int) -> np.ndarray:
    """The left and right child of each node, ``(node, 2)``, with the nodes numbered from ``root``.

    A leaf points at itself, so that all trees can be walked to the greatest depth.
    """
    children = np.column_stack([tree.children_left, tree.children_right])
    itself = np.arange(tree.node_count)[:, None]
    return root + np.where(children < 0, itself, children)


class Forest(nn.Module):
    """The mean over the trees of each leaf's value or class shares. The nodes of all trees form one list.

    Args:
        outputs: 1 for a regression, or the number of classes.
    """

    roots: Tensor  # the first node of each tree, (tree,)
    feature: Tensor  # the input that each node tests, (node,)
    threshold: Tensor  # above it the right branch is taken, (node,)
    branches: Tensor  # the left and right child, (node, 2)
    value: Tensor  # (node, output)
    levels: Tensor  # only its length counts: the greatest depth, kept as a shape so that an export can loop over it

    def __init__(self, outputs: int) -> None:
        super().__init__()
        # Until it takes a fitted forest, it is one leaf with the value 0.
        self.register_buffer("roots", torch.zeros(1, dtype=torch.int64))
        self.register_buffer("feature", torch.zeros(1, dtype=torch.int64))
        self.register_buffer("branches", torch.zeros(1, 2, dtype=torch.int64))
        self.register_buffer("levels", torch.zeros(1, dtype=torch.int64))
        self.register_buffer("threshold", torch.zeros(1, dtype=torch.float64))
        self.register_buffer("value", torch.zeros(1, outputs))

    def take(self, fitted: _FittedForest) -> None:
        """Copy the trees of a fitted ``RandomForestRegressor``, or ``RandomForestClassifier`` on whole numbers."""
        trees = [estimator.tree_ for estimator in fitted.estimators_]
        sizes = np.array([tree.node_count for tree in trees])
        roots = sizes.cumsum() - sizes
        branches = [_branches(tree, root) for tree, root in zip(trees, roots, strict=True)]
        feature = np.concatenate([tree.feature for tree in trees])
        threshold = np.concatenate([tree.threshold for tree in trees])
        depth = max(tree.max_depth for tree in trees)

        # A classifier has values only for the classes that it has seen. The others keep the share 0.
        seen_outputs = getattr(fitted, "classes_", [0])
        value = np.zeros((sizes.sum(), self.value.shape[1]))
        value[:, seen_outputs] = np.concatenate([tree.value[:, 0] for tree in trees])

        self.roots = self.roots.new_tensor(roots)
        self.branches = self.branches.new_tensor(np.concatenate(branches))
        self.value = self.value.new_tensor(value)
        self.feature = self.feature.new_tensor(feature.clip(min=0))  # a leaf's is negative, and any will do
        self.threshold = self.threshold.new_tensor(threshold)
        self.levels = self.levels.new_zeros(depth)

    def forward(self, features: Tensor) -> Tensor:
        """Walk all trees at once, from features ``(batch, feature)`` to ``(batch, output)``."""
        node = self.roots.expand(features.shape[0], -1)  # (batch, tree)
        for _ in range(self.levels.shape[0]):
            tested = features.gather(1, self.feature[node])
            goes_right = tested > self.threshold[node]
            node = self.branches[node, goes_right.long()]
        return self.value[node].mean(1)
