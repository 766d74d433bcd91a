_target_: solarnets.datamodules.readers.girasol.GirasolReader
path: null  # the folder of YYYY_MM_DD folders, or one of them
sky_labels: null  # a table of time and sky: clear, cumulus, stratus or nimbus
mask_labels: null  # a folder of cloud masks, named by unix time like their frames
timezone: ${site.timezone}  # of the stamps in sky_labels, if they carry none
