"""Exports of a predictor, which need only torch to run."""
