_target_: solarnets.datamodules.splits.Blocks
count: 6
purge: 10  # minutes between training and test rows
