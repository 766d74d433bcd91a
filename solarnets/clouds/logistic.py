"""A small classifier for users' labels."""

import torch
from torch import Tensor, nn


class Logistic(nn.Module):
    """Multinomial logistic regression. scikit-learn fits it, and it runs and exports as tensors.

    Args:
        weight: Coefficients until :meth:`fit` is called, ``(features, classes)``.
        bias: Likewise, ``(classes,)``.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.register_buffer("weight", weight)
        self.register_buffer("bias", bias)

    def forward(self, features: Tensor) -> Tensor:
        """Log-odds ``(..., classes)`` of ``(..., features)``."""
        return features @ self.weight + self.bias

    def fit(self, features: Tensor, labels: Tensor) -> None:
        """Fit to integer labels ``(n,)``. A class without an example is never predicted."""
        from sklearn.linear_model import LogisticRegression

        classes = labels.unique()
        self.weight, self.bias = torch.zeros_like(self.weight), torch.full_like(self.bias, -1e4)
        self.bias[classes] = 0.0
        if len(classes) == 1:
            return
        centre, spread = features.mean(0), features.std(0).clamp(min=1e-6)
        standard = ((features - centre) / spread).double().cpu().numpy()
        model = LogisticRegression(C=100.0, max_iter=1000).fit(standard, labels.cpu().numpy())
        weight = self.weight.new_tensor(model.coef_.T) / spread[:, None]
        fitted = classes[-weight.shape[1] :]  # two classes give one column, for the second
        self.weight[:, fitted] = weight
        self.bias[fitted] = self.bias.new_tensor(model.intercept_) - centre @ weight
