_target_: solarnets.datamodules.readers._public_stations.SurfradReader
path: null  # daily files: one, a folder or a glob
target: ghi  # or dni
