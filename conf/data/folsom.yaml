defaults:
  - sky_images  # path is Folsom_irradiance.csv; for late 2016, clock=file fits the irradiance better
  - _self_

_target_: solarnets.datamodules.readers.archives.FolsomReader
timezone: UTC
