"""What a caller says of a table's columns, and what they are found to be."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from fieldfit.inputs.coordinates.places import Coordinate
from fieldfit.inputs.spelling.names import bare, is_identifier, role_of
from fieldfit.inputs.tables.columns import Columns


@dataclass(frozen=True)
class Choices:
    """What the caller said of a table."""

    variable: Any = None
    x: Any = None
    y: Any = None
    z: Any = None
    """ "none" says that there is no third coordinate."""
    by: tuple[Any, ...] | None = None
    """Empty, to pool rows that repeat."""
    crs: str | None = None
    reserved: tuple[Any, ...] = ()
    """Columns with another use, such as covariates."""
    in_file: bool = False

    @property
    def third(self) -> Any:
        return None if self.z == "none" else self.z

    def known_among(self, names: list[Any]) -> "Choices":
        """Names that were given for the data's coordinates need not be those of the targets."""
        known = {bare(name) for name in names}
        x, y, z = (name if bare(name) in known else None for name in (self.x, self.y, self.z))
        return dataclasses.replace(self, x=x, y=y, z=z)


@dataclass
class Arrangement:
    place: list[Coordinate]
    keys: list[Coordinate] = field(default_factory=list)
    """What tells layers apart, with a value for each row."""
    used: list[Any] = field(default_factory=list)
    """The columns behind both."""
    time: dict[str, Any] = field(default_factory=dict)
    """By part, the columns that spell the time, if that is used."""
    labels: list[Any] = field(default_factory=list)
    """Those of `used` that hold a position which places nothing."""


def value_candidates(columns: Columns, names: list[Any]) -> list[Any]:
    others = [name for name in names if name not in (*columns.levels, *columns.geometry)]
    numeric = [name for name in others if columns.is_numeric(name) and not is_identifier(name)]
    # A second pair of coordinates, such as degrees beside metres, is no measurement.
    measured = [name for name in numeric if role_of(name) not in ("lon", "lat")]
    measured = [name for name in measured if not columns.holds_dates(name)]
    return measured or numeric or others
