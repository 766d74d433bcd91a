defaults:
  - table  # its keys but path describe data.station
  - _self_

_target_: solarnets.datamodules.readers.field.FieldReader
variable: null  # its name, if it is not recognised
quantity: null  # ghi, clear_sky_index or cloud_index; by default what its name says
patch: 400  # pixels at most on a side of the part around the site that is read
station: null  # a table of measurements; by default the site's pixel stands in
winds: null  # netCDF with a weather model's u and v at the clouds' level
latitude: ${site.latitude}
longitude: ${site.longitude}
altitude: ${site.altitude}
clear_sky: ${clear_sky}
