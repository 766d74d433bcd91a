# @package _global_
defaults:
  - /learner@model.learner: gp
  - _self_

model:
  _target_: solarnets.models.kernel.KernelForecaster
  kernel: ${kernel}
  strategy: multitask  # independent, chain or multitask
  camera: ${camera}
  images: true  # false leaves the camera and its features out
  features: [lags]
  sectors: all  # all, own, paper, or a list of sector numbers for each horizon
  lags: 6
  max_samples: 2500  # rows at most that the learner is fitted on
  selection: even  # how they are picked: even in time, or lof for the most typical
  per_sky: false  # one expert for each sky condition
  experts: {}  # by sky condition, its own learner, kernel, strategy, features or sectors
  min_expert_rows: 200  # with fewer, the model of all rows serves the condition
  intervals: auto  # auto: the learner's own variance if it has one; residual: validation residuals
  refit: true  # solve once more with the validation rows, after they have been scored
