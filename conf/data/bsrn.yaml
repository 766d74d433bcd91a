_target_: solarnets.datamodules.readers.networks.BsrnReader
path: null  # station-to-archive files: one, a folder or a glob
target: ghi  # or dni
