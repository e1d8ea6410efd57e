"""What the name of a column or a dimension suggests. It is the last resort."""

import re
from collections.abc import Sequence
from typing import Any

from fieldfit.errors import InputError

_NAMES = {
    "lon": "lon long longitude lng londd decimallongitude navlon",
    "lat": "lat latitude latdd decimallatitude navlat",
    "x": "x easting east xcoord coordx xcoordinate xlocation xloc utmx utme xc pointx "
    "projectionxcoordinate",
    "y": "y northing north ycoord coordy ycoordinate ylocation yloc utmy utmn yc pointy "
    "projectionycoordinate",
    "z": "z zcoord zcoordinate zlocation",
    "time": "time date datetime timestamp t day year datum yearmonth yyyymm yyyymmdd",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_VERTICAL = re.compile(r".*(depth|tiefe).*|height|elev(ation)?|alt(itude)?|p?lev(el)?|pres(sure)?")
_IDENTIFIER = re.compile(r"|#|id|fid|index|no|nr|row|station|site|objectid|.*[_ .]id|unnamed.*")


def bare(name: object) -> str:
    """In lower case, without units, spaces or punctuation."""
    text = re.sub(r"[(\[].*", "", str(name).lower()).strip()
    return re.sub(r"[\W_]", "", re.sub(r"[_ ](m|km|ft|deg|degrees|utc)$", "", text))


def role_of(name: object) -> str | None:
    """One of "lon", "lat", "x", "y", "z" and "time", if any."""
    return _ROLES.get(bare(name))


def is_vertical(name: object) -> bool:
    """Whether it may be a third coordinate. Such names are as often those of measurements."""
    return role_of(name) == "z" or bool(_VERTICAL.fullmatch(bare(name)))


def is_identifier(name: object) -> bool:
    return bool(_IDENTIFIER.fullmatch(str(name).lower()))


def units_in(name: object) -> str | None:
    """From "lead (mg/kg)", "x [m]" or "depth_ft"."""
    match = re.search(r"[(\[]([^()\[\]]+)[)\]]\s*$|[_ ](m|km|ft)$", str(name))
    return match[1] or match[2] if match else None


def listed(names: Sequence[Any]) -> str:
    shown = [str(name) for name in names]
    return ", ".join(shown if len(shown) <= 14 else [*shown[:6], "...", shown[-1]])


def find_name(names: Sequence[Any], wanted: Any, what: str) -> Any:
    """The one that is `wanted`, or else that differs from it only in case."""
    found = [name for name in names if name == wanted] or [
        name for name in names if str(name).lower() == str(wanted).strip().lower()
    ]
    if len(found) != 1:
        raise InputError(
            f"there is no single {what} named {wanted!r}; the choices are {listed(names)}"
        )
    return found[0]
