"""From what users pass to checked observations."""

from fieldfit.inputs.field import Field, as_field
from fieldfit.inputs.observations import Observations, observe

__all__ = ["Field", "Observations", "as_field", "observe"]
