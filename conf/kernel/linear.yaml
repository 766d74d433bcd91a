_target_: solarnets.kernels.covariance.KernelSpec
name: linear
ard: false  # one length scale per input
