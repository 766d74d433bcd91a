_target_: solarnets.datamodules.readers.sites.SiteTable
path: null  # the table that lists the sites: id, file, latitude, longitude, and perhaps the label and the array
use: null  # only the rows whose column use holds this
timezone: ${site.timezone}  # for the rows that state none
label: null  # what a stamp marks, for the rows that do not state it
