# @package _global_
defaults:
  - optuna

hydra:
  sweeper:
    params:
      model.lengthscale: tag(log, interval(0.5, 5))
      model.per_horizon: choice(true, false)
