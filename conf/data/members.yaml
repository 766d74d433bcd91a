defaults:
  - table  # path may also be a list, and may name run folders
  - _self_

_target_: solarnets.datamodules.readers.members.MemberReader
members: null  # the headers of the forecasts, if they are not recognised
weather_model: null  # netCDF or GRIB with irradiance, read at the site
variable: null  # the weather model's, if it is not recognised; a list is added up
grid_unit: null  # of the grid, if its files do not state it: W/m2, J/m2, Wh/m2 and so on
grid_label: null  # what the grid's stamps mark: instant, or the start, middle or end of a mean; by default what it says
restart: null  # when running means or sums start afresh: step, run, or hours; by default what files and values show
delay: 0  # minutes after its reference time from which a weather model's run is known
reach: 360  # minutes up to which forecasts by valid time or by run are taken
sites: null  # for a region: {NAME:[latitude,longitude,altitude],...}
site: ${site}
clear_sky: ${clear_sky}
