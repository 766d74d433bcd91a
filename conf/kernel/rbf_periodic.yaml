# A sum of GPyTorch kernels, for model=gp or krr.
_target_: gpytorch.kernels.AdditiveKernel
_args_:
  - _target_: gpytorch.kernels.RBFKernel
  - _target_: gpytorch.kernels.PeriodicKernel
