"""What borrowing estimates from a cube, kept so that every tile of a raster can use the same."""

import enum
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

Value = TypeVar("Value")


class Extent(enum.Enum):
    """How much of its raster a cube holds, which decides what is estimated from it."""

    WHOLE = enum.auto()
    """All of it. Everything is estimated, and the trends as part of the kriging."""
    THINNED = enum.auto()
    """Every few cells. Everything is estimated and kept, the trends too."""
    CROP = enum.auto()
    """A part. Only the covariance models are estimated again, now at the full resolution."""
    WINDOW = enum.auto()
    """A part. Nothing is estimated."""


@dataclass(frozen=True, eq=False)
class Parameters:
    extent: Extent = Extent.WHOLE
    known: dict[Hashable, Any] = field(default_factory=dict)
    """By step and layer."""
    common: dict[Hashable, Any] | None = None
    """What the folds of a validation share. As for one field, a model is fitted only once."""

    def remembered(self, key: Hashable, estimate: Callable[[], Value]) -> Value:
        if self.common is None:
            return estimate()
        if key not in self.common:
            self.common[key] = estimate()
        value: Value = self.common[key]
        return value

    @property
    def is_fold(self) -> bool:
        return self.common is not None

    @property
    def is_part(self) -> bool:
        return self.extent in (Extent.CROP, Extent.WINDOW)

    def get(self, key: Hashable, estimate: Callable[[], Value]) -> Value:
        """What is known under this key, which for a part of the raster it must be already."""
        if key not in self.known and not self.is_part:
            self.known[key] = estimate()
        value: Value = self.known[key]
        return value
