"""Cloud motion: optical flow, the wind field, and what the wind carries to the Sun."""
