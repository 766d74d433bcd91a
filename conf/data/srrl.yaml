defaults:
  - sky_images  # path is an MIDC export, and images the folder of day folders or zip files
  - _self_

_target_: solarnets.datamodules.readers.archives.SrrlReader
timezone: UTC-7
