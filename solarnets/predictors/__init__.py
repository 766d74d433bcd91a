"""Plain modules from raw inputs to forecasts: what is tested, exported and deployed."""
