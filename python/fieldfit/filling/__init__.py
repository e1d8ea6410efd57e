"""x"""

from fieldfit.filling.field import Filled, fill

__all__ = ["Filled", "fill"]
