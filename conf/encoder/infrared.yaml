_target_: solarnets.predictors.infrared.InfraredEncoder
_partial_: true
focal_length: 80.4  # pixels; the Girasol camera's
flow_window: 4.0  # standard deviation of the Lucas-Kanade window, in pixels
wind_memory: 60.0  # seconds over which flow is pooled
pattern_memory: 600.0  # seconds over which whatever stands still is averaged
window_frames: 250  # clear frames in the window model
cloud_threshold: 4.0  # kelvin over the clear sky that make a pixel cloud
clear_glare: 0.85  # a clear frame has at least this share of a clear Sun's glare
clear_texture: 0.22  # and at most this many kelvin of fine structure
