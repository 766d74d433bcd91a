_target_: solarnets.datamodules.readers._public_stations.MidcReader
path: null  # exports: one, a folder or a glob; they do not carry the site
target: ghi  # or dni
column: null  # the header of the sensor, if there are several
