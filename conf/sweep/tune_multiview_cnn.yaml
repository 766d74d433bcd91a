# @package _global_
defaults:
  - optuna

hydra:
  sweeper:
    params:
      model.learning_rate: tag(log, interval(0.0005, 0.01))
      model.weight_decay: tag(log, interval(0.005, 0.5))
      model.architecture.dropout: interval(0, 0.5)
      model.architecture.dilation: range(1, 4)
