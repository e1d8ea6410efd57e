"""`fill`: the observed values as they are, and the gaps predicted."""

from fieldfit.filling.dispatch import fill, fill_stack
from fieldfit.filling.filled import Filled
from fieldfit.filling.tiles import fill_tiled

__all__ = ["Filled", "fill", "fill_stack", "fill_tiled"]
