_target_: solarnets.datamodules.splits.Blocks
count: 10
purge: 10  # minutes between training and test rows of a time series
