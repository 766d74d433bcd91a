_target_: solarnets.datamodules.readers.labelled_images.LabelledImageReader
path: null  # a folder of class folders, or of the pictures that data.labels lists
labels: null  # a table of file, label and perhaps time
scheme: null  # 7 or 10 for the thesis's classes; null keeps your own
multicloud: true  # false leaves that class out
ceilometer: null  # CHM 15k netCDF, or a table of time, cbh1, cdp1 and so on
timezone: ${site.timezone}  # of times that carry none
date_order: null  # dmy or mdy, where the dates do not show it
size: 256  # pixels at most on the longer side of a stored picture
