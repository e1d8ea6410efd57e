"""The observed values: their checks, their covariates and their trend."""
