_target_: solarnets.kernels.covariance.KernelSpec
name: rbf
ard: false  # one length scale per input
