"""Kriging, conditional simulation and cross-validation."""
