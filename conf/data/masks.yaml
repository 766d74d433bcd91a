_target_: solarnets.datamodules.readers.masks.MaskReader
path: null  # the folder that holds images/ and masks/
size: 512  # pixels at most on the longer side of a stored picture
undefined: auto  # the grey level of unlabelled pixels, or null; auto takes 0 if the sky is painted grey
