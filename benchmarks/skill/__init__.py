"""``make benchmark``: each case trains on real data and returns tables."""
