_target_: solarnets.datamodules.splits.Days
test_share: 0.25  # the last days
