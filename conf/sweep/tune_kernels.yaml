# @package _global_
defaults:
  - optuna

hydra:
  sweeper:
    params:
      model: choice(krr, gp, svr, rvm)
      model.strategy: choice(independent, chain, multitask)
      kernel: choice(linear, rbf, matern32)
