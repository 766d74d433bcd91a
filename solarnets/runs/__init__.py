"""Whole jobs: from a config, through data and models, to a run folder."""
