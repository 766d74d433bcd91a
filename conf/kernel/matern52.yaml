_target_: solarnets.kernels.covariance.KernelSpec
name: matern52
ard: false  # one length scale per input
