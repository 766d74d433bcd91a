_target_: solarnets.datamodules.splits.Blocks
count: 6
purge: null  # minutes between training and test rows; by default 10, or 5 for a network of sensors
