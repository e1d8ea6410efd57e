"""Layers that borrow from each other: by regression, or as one field in space and time."""
