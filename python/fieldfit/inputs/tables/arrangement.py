"""What each column of a table is for: a place, a time, a key to layers, or the values."""

from typing import Any

import numpy as np

from fieldfit.errors import InputError
from fieldfit.inputs.coordinates.frames import Frame
from fieldfit.inputs.coordinates.places import Coordinate
from fieldfit.inputs.coordinates.reference import horizontal
from fieldfit.inputs.spelling.names import (
    bare,
    find_name,
    is_identifier,
    is_vertical,
    listed,
    role_of,
)
from fieldfit.inputs.tables.columns import Columns
from fieldfit.inputs.tables.keys import (
    add_named_keys,
    key_of,
    repeats,
    series_at_few_sites,
    tell_apart,
    time_key,
)
from fieldfit.inputs.tables.roles import Arrangement, Choices, value_candidates
from fieldfit.inputs.tables.times import time_columns, time_of
from fieldfit.inputs.tables.totals import refuse_summary_rows


def horizontal_columns(columns: Columns, names: list[Any], choices: Choices) -> list[Any]:
    """The horizontal columns: those asked for, a geometry's, or those that look the part."""
    given = [
        None if one is None else find_name(names, one, "column") for one in (choices.x, choices.y)
    ]
    if None not in given:
        return given
    if columns.geometry and given == [None, None]:
        return columns.geometry[:2]
    pairs = [("x", "y"), ("lon", "lat")]
    if choices.crs and horizontal(choices.crs).is_geographic:
        pairs.reverse()
    for among in ([name for name in names if name in columns.levels], names):
        for roles in pairs:
            options = [
                [name for name in among if role_of(name) == role] if chosen is None else [chosen]
                for chosen, role in zip(given, roles, strict=True)
            ]
            if all(options) and options[0] != options[1]:
                if ambiguous := [option for option in options if len(option) > 1]:
                    raise InputError(
                        f"the columns {' and '.join(map(str, ambiguous[0]))} could be the same "
                        f"coordinate; {_advice(choices)}"
                    )
                return [option[0] for option in options]
    return []


def _advice(choices: Choices) -> str:
    if choices.in_file:
        return "choose with x= and y="
    return "pass one column as a Series, with its coordinates as the index or as sites="


def _is_ordered(columns: Columns, name: Any) -> bool:
    if not columns.is_numeric(name):
        return False
    steps = np.diff(columns.numbers(name))
    return bool((steps > 0).all() or (steps < 0).all())


def _line(columns: Columns, names: list[Any], choices: Choices) -> Arrangement:
    """One coordinate: that asked for, a real index, a time, or a column x."""
    stamp = None if choices.x is None else find_name(names, choices.x, "column")
    index = [name for name in names if name in columns.levels]
    if stamp is None and len(index) == 1 and (columns.is_dated(index[0]) or role_of(index[0])):
        stamp = index[0]
    spelling = time_columns(columns, names, stamp)
    if not spelling or (stamp is None and len(bare(spelling.get("stamp"))) == 1):
        along = [name for name in index if columns.is_numeric(name) and not is_identifier(name)]
        along = along or list(spelling.values()) or [n for n in names if role_of(n) == "x"]
        spelling = {"stamp": along[0]} if len(along) == 1 else {}
    if not spelling:
        raise InputError(
            f"no coordinates were found among the columns {listed(names)}; {_advice(choices)}"
        )
    name = spelling.get("stamp")
    if stamp is None and len(bare(name)) == 1 and not columns.is_dated(name):
        rivals = [one for one in names if one != name and not is_identifier(one)]
        rivals = [one for one in rivals if _is_ordered(columns, one)]
        if rivals and not _is_ordered(columns, name):
            raise InputError(
                f"{name} is named like a coordinate, but it is {rivals[0]} that runs in order; "
                f"{_advice(choices)}"
            )
    if name is not None and "hour" in spelling and not repeats(columns.codes(name)):
        spelling = {"stamp": name}  # the date alone places each row
    return Arrangement([time_of(columns, spelling)], [], list(spelling.values()), spelling)


def _is_measured_pair(
    columns: Columns, names: list[Any], pair: list[Any], choices: Choices
) -> bool:
    """Whether x and y are more likely what was measured, as by a compass, over a real time."""
    if [bare(name) for name in pair] != ["x", "y"] or choices.x or choices.crs:
        return False
    dated = [name for name in names if columns.is_dated(name)]
    if not dated or repeats(columns.codes(dated[0])) or set(pair) <= set(columns.levels):
        return False
    rest = [name for name in names if name not in pair + dated and columns.is_numeric(name)]
    return choices.variable is None and all(bare(name) == "z" for name in rest)


def _unreserved(columns: Columns, choices: Choices) -> list[Any]:
    """The columns that may place or key the rows."""
    wanted = () if choices.variable is None else (choices.variable,)
    taken = [find_name(columns.names, one, "column") for one in (*wanted, *choices.reserved)]
    # A covariate may be a coordinate as well.
    return [
        name
        for name in dict.fromkeys(columns.names)
        if name not in taken or (name not in taken[: len(wanted)] and role_of(name))
    ]


def arrange(columns: Columns, choices: Choices) -> Arrangement:
    names = _unreserved(columns, choices)
    pair = horizontal_columns(columns, names, choices)
    if pair and _is_measured_pair(columns, names, pair, choices):
        raise InputError(
            "x and y could be coordinates, or what was measured at each time; "
            + ("choose with variable=, or with x= and y=" if choices.in_file else _advice(choices))
        )
    if choices.variable is None:
        values = value_candidates(columns, [name for name in names if name not in pair])[-1:]
    else:
        values = [find_name(columns.names, choices.variable, "column")]
    refuse_summary_rows(columns, pair, values)
    if not pair:
        found = _line(columns, names, choices)
    else:
        found = Arrangement([columns.coordinate(name) for name in pair], [], list(pair))
        if choices.z is not None:
            found.used.append(find_name(names, choices.z, "column"))
            found.place.append(columns.coordinate(found.used[-1], may_be_dates=True))
        elif choices.by is None:
            found = series_at_few_sites(columns, names, found)
    if choices.by is not None:
        add_named_keys(columns, names, found, choices.by)
    elif not found.keys:
        tell_apart(columns, names, found, choices)
    return found


def third_coordinate(columns: Columns, found: Arrangement, choices: Choices) -> Coordinate | None:
    """For a model with a stretch: the one time or depth beside a pair, even if no rows repeat."""
    lines = [key for key in found.keys if key.role in ("time", "z")]
    if len(found.place) != 2 or found.keys:
        return lines[0] if len(found.place) == 2 and len(found.keys) == len(lines) == 1 else None
    names = [name for name in _unreserved(columns, choices) if name not in found.used]
    time = time_key(columns, names)
    upright = [name for name in names if is_vertical(name) and columns.is_numeric(name)]
    options = (time.keys if time else []) + [key_of(columns, name) for name in upright]
    if len(options) > 1:
        raise InputError(
            f"the third coordinate could be {' or '.join(one.name for one in options)}; "
            + ("choose with z=" if choices.in_file else "leave out the other column")
        )
    return options[0] if options else None


def target_place(columns: Columns, choices: Choices, frame: Frame) -> list[Coordinate]:
    """The coordinates of targets: as many as the data have, and of the same kinds."""
    names = list(dict.fromkeys(columns.names))
    choices = choices.known_among(names)
    pair = horizontal_columns(columns, names, choices) if frame.reference else []
    if frame.reference and not pair:
        raise InputError(
            f"no coordinates were found among the columns {listed(names)}; {_advice(choices)}"
        )
    place, axis = [columns.coordinate(name) for name in pair], frame.axis
    if axis is None:
        return place
    names = [name for name in names if name not in pair]
    own = choices.z if pair else choices.x
    stamp = next((name for name in names if bare(name) in (bare(own), bare(axis.name))), None)
    if stamp is None and len(names) == 1 and not pair:
        stamp = names[0]
    if stamp is None and not axis.is_time:
        fitting = (name for name in names if (is_vertical(name) if pair else role_of(name) == "x"))
        stamp = next(fitting, None)
    spelling = time_columns(columns, names, stamp) if axis.is_time or stamp is not None else {}
    if not spelling:
        raise InputError(
            f"the targets need a column like the data's {axis.name}, and have {listed(names)}"
        )
    return [*place, time_of(columns, spelling)]
