"""A simulated sky, the instruments that watch it, and their files in the real formats."""
