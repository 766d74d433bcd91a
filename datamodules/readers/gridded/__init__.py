"""Variables on a grid of latitudes and longitudes, as satellites and weather models write them."""
