# @package _global_
# The infrared paper's comparison: learner, form and feature set.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: krr,gp,svr,rvm
      model.strategy: independent,chain,multitask
      model.features: >-
        [lags],
        [lags,angles],
        [lags,angles,temperature],
        [lags,angles,processed_temperature],
        [lags,angles,height],
        [lags,angles,temperature,height],
        [lags,angles,temperature,height,magnitude],
        [lags,angles,temperature,height,magnitude,vorticity],
        [lags,angles,temperature,height,magnitude,vorticity,divergence]

model:
  sectors: paper
baselines: false  # the first two feature sets are the learners without images
