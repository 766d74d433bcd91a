_target_: solarnets.kernels.svr.SupportVectors
_partial_: true
costs: [0.01, 0.1, 1.0]
epsilons: [0.1, 0.5]
lengthscales: [0.5, 1.5, 4.5]  # times the square root of the number of inputs
shapes: [0.5, 5.0]  # the polynomial's offset, or the rational quadratic's alpha
task_lengths: [0.2, 5.0]  # of the task matrix
folds: 3
search_samples: 600  # rows at most in the grid search
tolerance: 0.002  # of the optimality conditions, over the targets' spread
iterations: 500  # at most
