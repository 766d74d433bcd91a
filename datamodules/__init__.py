"""From files to batches: readers, the HDF5 store, windows, splits and the data module."""
