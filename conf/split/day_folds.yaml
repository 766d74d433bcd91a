_target_: solarnets.datamodules.splits.DayFolds
count: 5  # day i is in fold i modulo this
