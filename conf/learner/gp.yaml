_target_: solarnets.kernels.gp.GaussianProcess
_partial_: true
rank: 2  # of the task covariance, beside its diagonal
noise_rank: 6  # of the noise that horizons share; 0 leaves each only its own, as in the paper
steps: 30  # L-BFGS iterations at most
block: 400  # rows at most in each block of the marginal likelihood
