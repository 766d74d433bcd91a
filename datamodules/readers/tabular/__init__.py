"""A table's way from bytes to a regular series. Every reader of tables takes the stages that it needs.

1. ``text``: bytes become text.
2. ``cells``: text, JSON (``json_tables``), Parquet or xlsx (``workbooks``) becomes rows of cells.
3. ``header``: the rows become a ``sheet``, with names and units. ``preamble`` reads what stands around the rows.
   ``services`` does these three stages through pvlib, for the files that it knows.
4. ``stamps`` finds the columns of the time, ``dates`` reads what they spell, and ``times`` makes that UTC.
5. ``quantity`` finds the columns of the target, and their unit. ``numbers`` reads their cells.
6. ``series`` puts the rows in order, turns energy into mean power, and sums inverters.

``_plain`` is the short way through stages 2 to 5 for a table that needs none of their care.
``vendors`` holds all that is known of particular writers of files.
"""
