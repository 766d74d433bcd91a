_target_: solarnets.kernels.covariance.KernelSpec
name: rq
ard: false  # one length scale per input
