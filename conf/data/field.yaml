defaults:
  - table  # its keys but path describe data.station; without one, unit and label describe the fields
  - _self_

_target_: solarnets.datamodules.readers.field.FieldReader
variable: null  # its name, if it is not recognised; a list is added up
quantity: null  # ghi, clear_sky_index or cloud_index; by default what its name says
grid_unit: null  # of the grid, if its files do not state it: W/m2, J/m2, Wh/m2 and so on
grid_label: null  # what the grid's stamps mark: instant, or the start, middle or end of a mean; by default what it says
restart: null  # when running means or sums start afresh: step, run, or hours; by default what files and values show
delay: 0  # minutes after its reference time from which a weather model's run is known
patch: 400  # pixels at most on a side of the part around the site that is read
station: null  # a table of measurements; by default the site's pixel stands in
winds: null  # netCDF or GRIB with a weather model's u and v at the clouds' level
latitude: ${site.latitude}
longitude: ${site.longitude}
altitude: ${site.altitude}
clear_sky: ${clear_sky}
