# Any GPyTorch kernel, for model=gp or krr. Name another with kernel._target_=, and add its arguments with a +.
_target_: gpytorch.kernels.RBFKernel
