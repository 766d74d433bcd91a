# A value given here goes before the one that the data carries.
latitude: null  # degrees north
longitude: null  # degrees east
altitude: null  # metres; by default from pvlib's map
# What is not stated of a PV plant is learned from its record.
tilt: null  # of a PV array, in degrees from the horizontal
azimuth: null  # that it faces, in degrees clockwise from north
capacity: null  # its power at 1000 W/m2, in the unit of the power column
ac_limit: null  # the most that its inverters give, in the same unit
planes: null  # several, as [[TILT,AZIMUTH,CAPACITY],...]
tracker: null  # true for a single-axis tracker; tilt and azimuth are then those of its axis
max_angle: null  # degrees that the tracker turns to each side
ground_cover: null  # the width of its rows over their spacing, by which it backtracks; 0 if it does not
timezone: null  # the default of data.timezone
calibration: null  # the default of data.calibration
