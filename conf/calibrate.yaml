defaults:
  - command
  - _self_
  - data: sky_images
  - site: from_data

method: sun  # sun: from its track in ordinary frames; chessboard: the lens alone, from views of one
board: [8, 6]  # its inner corners
output: calibration.yaml  # the picture to check it by goes beside it
overwrite: false
