# What every command shares: Hydra writes no files of its own, and leaves the working directory alone.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none
  - _self_

hydra:
  run:
    dir: .
  output_subdir: null
  sweep:
    subdir: .
  help:
    template: |
      Choose one of each group with GROUP=NAME:

      $APP_CONFIG_GROUPS
      Set any of these with KEY.SUBKEY=VALUE:

      $CONFIG
