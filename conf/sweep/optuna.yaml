# @package _global_
# Optuna minimises the validation objective over hydra.sweeper.params. It needs the extra [optuna].
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: ${seed}

baselines: false
