_target_: solarnets.kernels.covariance.KernelSpec
name: matern32
ard: false  # one length scale per input
