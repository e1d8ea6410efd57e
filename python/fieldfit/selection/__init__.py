"""The choice of a model by cross-validation."""

from fieldfit.selection.choice import Selection, select
from fieldfit.selection.comparison import Candidate

__all__ = ["Candidate", "Selection", "select"]
