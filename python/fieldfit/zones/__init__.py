"""Averages and totals over zones and periods, with their errors."""
