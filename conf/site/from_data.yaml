# A value given here goes before the one that the data carries.
latitude: null  # degrees north
longitude: null  # degrees east
altitude: null  # metres
tilt: null  # of a PV array, in degrees from the horizontal
azimuth: null  # that it faces, in degrees clockwise from north
capacity: null  # its power at 1000 W/m2, in the unit of the power column
timezone: null  # the default of data.timezone
calibration: null  # the default of data.calibration
