_target_: solarnets.models.kernel.KernelForecaster
learner:
  _target_: solarnets.kernels.gp.GaussianProcess
  _partial_: true
  kernel: ${kernel}
  rank: 2  # of the task covariance, beside its diagonal
  noise_rank: 6  # of the noise that horizons share; 0 leaves each only its own, as in the paper
  steps: 30  # L-BFGS iterations at most
  block: 400  # rows at most in each block of the marginal likelihood
strategy: multitask  # independent, chain or multitask
camera: ${camera}
features: [lags]
sectors: all  # all, own, paper, or a list of sector numbers for each horizon
lags: 6
max_samples: 2500  # rows at most that the learner is fitted on
intervals: auto  # auto: the learner's own variance if it has one; residual: validation residuals
refit: true  # solve once more with the validation rows, after they have been scored
