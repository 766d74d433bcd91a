# @package _global_
defaults:
  - override /data: sites
  - override /model: any_site

name: fleet
default_horizons: [1, 3, 5, 8, 15, 30, 60, 120, 180]  # of the test, moved to suit each site's step
window:
  history: 180
conformal:
  enabled: true
fleet:
  episodes: 4000  # stretches of some site's days that training draws, with 200 rows from each
  curve_episodes: ${fleet.episodes}  # the same for the second network, which reaches two days and reads the weather
  curve_width: 64
  hold_out: 4  # one place in so many is tested, by a model that never saw it
  refit: true  # whether the weights that are kept are then trained on all sites
