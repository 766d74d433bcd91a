defaults:
  - table  # path may also be a list, and may name run folders
  - _self_

_target_: solarnets.datamodules.readers.members.MemberReader
members: null  # the headers of the forecasts, if they are not recognised
weather_model: null  # netCDF with irradiance, read at the site; each file is one run
reach: 360  # minutes up to which forecasts by valid time are taken
sites: null  # for a region: {NAME:[latitude,longitude,altitude],...}
site: ${site}
clear_sky: ${clear_sky}
