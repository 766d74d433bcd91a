# The roof of SKIPP'D (Nie et al. 2023), with its frames of 64 x 64 pixels.
latitude: 37.4241
longitude: -122.1742
altitude: 30
tilt: 22.5
azimuth: 195
capacity: 30.1  # kW
ac_limit: null
planes: null
tracker: null
max_angle: null
ground_cover: null
timezone: America/Los_Angeles
calibration:
  size: [64, 64]
  centre: [30, 29]
  focal: 18.46  # the horizon is 29 pixels from the centre
  north: 14
