# A weather model's forecasts. Nothing is read unless a key is set.
path: null  # tables or grids; with only columns, they stand in the file of the measurements
timezone: null  # of stamps that carry none; by default that of the measurements
date_order: null
label: null  # what a stamp marks: instant, or the start or end of a mean
unit: null  # of the irradiance, if the file does not state it
reach: null  # how far ahead a table without issue times is taken as known; 48h
delay: null  # from an issue time until its run is known; 0
columns: {time: null, issued: null, ghi: null, dni: null, dhi: null, power: null, temp_air: null}
variables: null  # the headers of further forecasts that training may use; by default all
variable: null  # a grid's irradiance, if it is not recognised
restart: null  # when a grid's running means or sums start afresh
