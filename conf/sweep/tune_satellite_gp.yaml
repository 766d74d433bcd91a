# @package _global_
defaults:
  - optuna

hydra:
  sweeper:
    params:
      model.factors: range(4, 16)
      model.covariance: choice(exponential, rbf, matern32)
