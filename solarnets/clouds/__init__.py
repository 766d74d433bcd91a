"""From frames to clouds: background, window, height, mask and sky condition."""
