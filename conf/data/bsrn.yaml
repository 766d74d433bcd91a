_target_: solarnets.datamodules.readers._public_stations.BsrnReader
path: null  # station-to-archive files: one, a folder or a glob
target: ghi  # or dni
