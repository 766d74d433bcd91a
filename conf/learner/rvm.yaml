_target_: solarnets.kernels.rvm.RelevanceVectors
_partial_: true
rounds: 30  # of adding and pruning, at most
lengthscales: [0.5, 1.5, 4.5]  # times the square root of the number of inputs
shapes: [0.5, 5.0]  # the polynomial's offset, or the rational quadratic's alpha
task_lengths: [0.2, 5.0]  # of the task matrix
folds: 3
search_samples: 600  # rows at most in the grid search
