"""A simulated sky, the instruments that watch it, and their files in the real formats."""

TRUTH_FILE = "simulation.json"  # marks a folder that the simulator wrote
