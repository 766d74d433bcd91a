"""A small classifier for users' labels."""

import torch
from torch import Tensor, nn

_NEVER = -1e4  # the log-odds of a class that has no example
_INVERSE_PENALTY = 100.0  # scikit-learn's C: a weak ridge, which keeps the weights finite on separable classes
_MOST_ITERATIONS = 1000


class Logistic(nn.Module):
    """Multinomial logistic regression. scikit-learn fits it, and it runs and exports as tensors.

    Args:
        weight: Coefficients until :meth:`fit` is called, ``(features, classes)``.
        bias: Intercepts until :meth:`fit` is called, ``(classes,)``.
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
        """Fit features ``(n, features)`` to integer labels ``(n,)``. A class without an example is never predicted."""
        from sklearn.linear_model import LogisticRegression

        classes = labels.unique()
        self.weight = torch.zeros_like(self.weight)
        self.bias = torch.full_like(self.bias, _NEVER)
        self.bias[classes] = 0.0
        if len(classes) == 1:
            return

        centre = features.mean(0)
        spread = features.std(0).clamp(min=1e-6)
        standardised = (features - centre) / spread
        model = LogisticRegression(C=_INVERSE_PENALTY, max_iter=_MOST_ITERATIONS)
        model.fit(standardised.double().cpu().numpy(), labels.cpu().numpy())

        # Fold the standardisation into the coefficients, so that they apply to raw features.
        weight = self.weight.new_tensor(model.coef_.T) / spread[:, None]
        bias = self.bias.new_tensor(model.intercept_) - centre @ weight
        # For two classes scikit-learn gives one column, which is the second's.
        fitted_classes = classes[1:] if len(classes) == 2 else classes
        self.weight[:, fitted_classes] = weight
        self.bias[fitted_classes] = bias
