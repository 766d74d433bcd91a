_target_: solarnets.kernels.covariance.KernelSpec
name: polynomial
ard: false  # one length scale per input
degree: 2
