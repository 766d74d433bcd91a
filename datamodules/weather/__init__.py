"""A weather model's way from its source to a predictor's inputs.

1. ``_tables``, ``_files`` and ``_open_meteo`` give each site's ``_rows``. ``_source`` chooses among them.
2. ``_nodes`` puts each run on regular times, and through the plant.
3. ``_runs`` gives each issue time the latest run that it knows.
"""
