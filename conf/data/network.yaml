defaults:
  - table
  - _self_

_target_: solarnets.datamodules.readers._sensor_network.NetworkReader
positions: null  # a table: sensor, then latitude and longitude or metres east and north, and perhaps capacity
sensor: null  # the one that is the target; by default the capacity-weighted mean of all
