_target_: solarnets.datamodules.splits.Weeks
