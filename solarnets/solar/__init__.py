"""Site, sun position, clear sky and quality control."""
