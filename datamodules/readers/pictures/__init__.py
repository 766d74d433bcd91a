"""Pictures on disk: finding and decoding them, their times, and their cameras' calibrations."""
