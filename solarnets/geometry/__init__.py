"""Cameras, and the projection of their pixels onto the cloud plane."""
