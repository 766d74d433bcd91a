_target_: solarnets.datamodules.readers.archives.SkippdReader
path: null  # the processed .hdf5 file or its folder, with times_trainval.npy and times_test.npy
calibration: ${site.calibration}  # site=stanford gives it; null finds it from the frames
label: start  # the power is the mean of the minute that follows its stamp
