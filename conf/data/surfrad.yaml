_target_: solarnets.datamodules.readers.networks.SurfradReader
path: null  # daily files: one, a folder or a glob
target: ghi  # or dni
