defaults:
  - table  # path may stay null: then cloud maps alone are forecast
  - _self_

_target_: solarnets.datamodules.readers.sky_images.SkyImageReader
images: null  # a folder of frames, or a list of them, one per camera
clock: auto  # where a frame's time comes from: name, exif, file, or auto for the first two
time_pattern: null  # of the time within a name, such as %d%m%Y_%H%M%S; common ones are found without it
image_timezone: null  # of those times, if it is not data.timezone
clock_offset: 0  # seconds that are added to them
size: 256  # pixels at most on the longer side of a stored frame
calibration: ${site.calibration}  # a file from `solarnets calibrate`, or one per camera; null finds it from the frames
horizon_mask: null  # a picture, white where the camera sees the sky, or one per camera; null finds it
