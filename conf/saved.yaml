# What the commands that open a saved model share. The model reads data as it did in training, but for what is set here.
defaults:
  - command
  - site: from_data
  - data: null
  - weather: files
  - _self_

model_file: null
data:
  path: null
  images: null
  positions: null
  station: null
  winds: null
  weather_model: null
  labels: null
  ceilometer: null
  timezone: ${site.timezone}
  image_timezone: null
  date_order: null
  label: null
  unit: null
  counter: null
  devices: null
  combine: null
  decimal: null
  ignore_offsets: null
  variable: null
  grid_unit: null
  grid_label: null
  restart: null
  delay: null
  target: null
  columns: {time: null, date: null, ghi: null, dni: null, power: null, inverter: null, clear_sky: null}
extra: {}  # likewise for the other sources of a nowcaster, as extra.NAME.path=
clear_sky: ineichen  # for evaluate table=; a model keeps its own
horizons: null  # minutes ahead or such as 6h, for model=pretrained; by default 1 to 180, moved to suit the table's step
until: null  # in their place, every step of the table up to so far ahead, such as 36h
sun_check: true  # whether data that disagrees with the Sun is refused; forecast checks it only for model=pretrained
output: null
overwrite: false
