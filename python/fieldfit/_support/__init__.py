"""What every other part needs of Python and of the machine."""
