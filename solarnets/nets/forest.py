"""Random forests (Breiman 2001): scikit-learn fits them, and they run and export as tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class Forest(nn.Module):
    """The mean over the trees of each leaf's value or class shares, ``(batch, outputs)``."""

    roots: Tensor
    feature: Tensor
    threshold: Tensor
    branches: Tensor
    value: Tensor
    levels: Tensor

    def __init__(self, outputs: int) -> None:
        super().__init__()
        for name, shape in {"roots": [1], "feature": [1], "branches": [1, 2], "levels": [1]}.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.int64))
        self.register_buffer("threshold", torch.zeros(1, dtype=torch.float64))
        self.register_buffer("value", torch.zeros(1, outputs))

    def take(self, fitted: Any) -> None:
        """Copy the trees of a fitted ``RandomForestRegressor``, or ``RandomForestClassifier`` on whole numbers."""
        trees = [estimator.tree_ for estimator in fitted.estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees)])
        branches = np.concatenate([np.c_[tree.children_left, tree.children_right] for tree in trees])
        # A leaf points at itself, so that all trees can be walked to the greatest depth.
        branches = np.where(
            branches < 0, np.arange(roots[-1])[:, None], branches + roots[:-1].repeat(np.diff(roots))[:, None]
        )
        value = np.zeros((roots[-1], self.value.shape[1]))
        value[:, getattr(fitted, "classes_", [0])] = np.concatenate([tree.value[:, 0] for tree in trees])
        self.roots, self.branches, self.value = (
            self.roots.new_tensor(roots[:-1]),
            self.roots.new_tensor(branches),
            self.value.new_tensor(value),
        )
        self.feature = self.roots.new_tensor(np.concatenate([tree.feature for tree in trees]).clip(min=0))
        self.threshold = self.threshold.new_tensor(np.concatenate([tree.threshold for tree in trees]))
        self.levels = self.roots.new_zeros(max(tree.max_depth for tree in trees))

    def forward(self, features: Tensor) -> Tensor:
        node = self.roots.expand(features.shape[0], -1)
        for _ in range(self.levels.shape[0]):
            node = self.branches[node, (features.gather(1, self.feature[node]) > self.threshold[node]).long()]
        return self.value[node].mean(1)
