_target_: solarnets.datamodules.readers.table.TableReader
path: null  # a file, a folder or a glob
timezone: ${site.timezone}  # of stamps that carry none, such as Europe/Berlin or UTC+1
date_order: null  # dmy, mdy or ymd, where the dates do not show it
label: null  # what a stamp marks: instant, or the start or end of a mean; by default what the file says, or instant
unit: null  # of the values, if the file does not state it: W/m2, J/cm2, Wh/m2, kW, kWh and so on; -kW if generation is negative
counter: null  # whether an energy runs on from row to row; by default what its values show
devices: null  # the inverters or sensors that are taken; by default every inverter
combine: null  # sum or mean of several; by default power is summed and irradiance averaged
decimal: null  # point or comma, where the numbers do not show it
ignore_offsets: false  # true if the stamps' own offsets are wrong, and timezone applies instead
target: null  # ghi, dni or power; by default the first of these that the file has
columns:  # headers that are not recognised
  time: null
  date: null
  ghi: null  # a list gives the mean of several sensors
  dni: null
  power: null  # a list gives the sum of several inverters
  inverter: null  # in a long table, the column that says whose row it is
  clear_sky: null  # your own clear-sky values, in the target's unit
  sky: null  # your own sky types, by which estimates are scored
  temp_air: null  # the weather, for the nowcaster
  temp_dew: null
  pressure: null
