# @package _global_
defaults:
  - optuna

hydra:
  sweeper:
    params:
      model.learning_rate: tag(log, interval(0.0003, 0.01))
      model.weight_decay: tag(log, interval(0.01, 1))
      model.dropout: interval(0, 0.3)
      model.width: choice(64, 128, 256)
      model.depth: range(2, 4)
