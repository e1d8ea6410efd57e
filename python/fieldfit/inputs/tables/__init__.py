"""Rows and columns: what each column is for, and the fields that they make."""
