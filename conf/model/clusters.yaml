_target_: solarnets.models.intervals.sky_intervals
camera: ${camera}
variables: both  # measurements, images or both
clusters: [1, 2, 4, 8, 16, 32]  # the values of k to choose from
lags: 3  # rows that are averaged into the level
