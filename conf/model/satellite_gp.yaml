_target_: solarnets.models.satellite.SatelliteGPForecaster
factors: 8
isotropic: false  # true gives probabilistic PCA
covariance: exponential  # exponential, rbf, matern32 or matern52
exact_rows: 300  # with more triplets, the GP uses inducing points
inducing: 32
steps: 30  # of Adam on the marginal likelihood
paths: 24  # drawn for each forecast
adjust: true  # mix in the present field, correct each pixel, and calibrate the site's quantiles; false is the paper's model
local_units: 32  # of the network that corrects each pixel from its surroundings; 0 for none
