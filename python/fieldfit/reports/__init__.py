"""One page on a fit or a fill, to send to a colleague."""

from fieldfit.reports.contents import in_short, of_fill, of_fit, saved

__all__ = ["in_short", "of_fill", "of_fit", "saved"]
