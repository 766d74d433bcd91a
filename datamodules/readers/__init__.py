"""One reader for each ``data=``, and the stages that they share. ``interface`` states their contract.

``tabular`` takes tables from bytes to a regular series, ``gridded`` opens netCDF and GRIB, and ``pictures`` finds and
decodes frames.
"""
