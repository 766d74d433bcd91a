"""Scores as torchmetrics, for any grouping of forecasts: by horizon, by sky condition, or both."""
