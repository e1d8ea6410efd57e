"""xarray's arrays: their coordinates, their packing and their layers."""
