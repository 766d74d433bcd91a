_target_: solarnets.kernels.covariance.KernelSpec
name: matern12
ard: false  # one length scale per input
