_target_: solarnets.datamodules.readers.table.TableReader
path: null  # a file, a folder or a glob
timezone: ${site.timezone}  # of stamps that carry none, such as Europe/Berlin or UTC+1
date_order: null  # dmy or mdy, where the dates do not show it
label: null  # what a stamp marks: instant, or the start or end of a mean; by default what the file says, or instant
unit: null  # of the values, if the file does not state it: W/m2, J/cm2, Wh/m2, kW, kWh and so on
target: null  # ghi, dni or power; by default the first of these that the file has
columns:  # headers that are not recognised
  time: null
  date: null
  ghi: null  # a list gives the mean of several sensors
  dni: null
  power: null
  clear_sky: null  # your own clear-sky values, in the target's unit
  sky: null  # your own sky types, by which estimates are scored
  temp_air: null  # the weather, for the nowcaster
  temp_dew: null
  pressure: null
