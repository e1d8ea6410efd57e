"""Layers that borrow from each other."""
