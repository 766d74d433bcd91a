"""Variables on a grid, as satellites and weather models write them.

The stages, in order:

1. ``files`` finds and opens them, through ``netcdf`` or ``grib``.
2. ``variables`` chooses the variable.
3. ``coordinates`` gives each pixel its latitude and longitude.
4. ``time_axis`` gives each field its valid time and its run. ``grid`` holds all this for one file, ``stack`` for many.
5. ``quantity`` says whether the values are instants, means or sums, and ``periods`` over what time.
6. ``series`` turns them into instants, or means that do not overlap.

What is known of particular products is data, in ``vendors``.
"""
