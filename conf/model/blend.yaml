_target_: solarnets.models.blend.BlendForecaster
kernel: ${kernel}
per_horizon: false  # one model for each horizon, or one for all
regional: mean  # of the stations' own blends, or one integrated model
context: true  # the members' present errors, their neighbouring horizons and the clear sky as inputs
costs: [0.25, 0.5, 1, 2, 4]
epsilons: [0.05, 0.2]  # in units of the clear-sky index
lengthscale: 3.0  # times the square root of the number of inputs
rank: 128  # of the approximation to a kernel that is not linear
