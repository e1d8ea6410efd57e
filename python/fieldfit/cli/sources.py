"""From the names on a command line to data, masks, covariates and targets."""

from argparse import Namespace
from pathlib import Path
from typing import Any, cast

from fieldfit import io
from fieldfit.errors import InputError
from fieldfit.inputs.matching import content
from fieldfit.inputs.values.covariates import Given
from fieldfit.io.formats import SUFFIXES
from fieldfit.io.raster import Request
from fieldfit.io.reading import open_file, open_several
from fieldfit.io.windows import open_several_by_windows, open_windows


def split_source(text: str) -> tuple[str | None, str | None]:
    """The file and the variable that it names: FILE, FILE:VARIABLE or VARIABLE."""
    file, _, variable = text.rpartition(":")
    if Path(text).exists():
        return text, None
    if file and Path(file).exists():
        return file, variable
    is_file = (
        Path(text).suffix.lower() in SUFFIXES
    )  # then it is missing, and will be refused as that
    return (text, None) if is_file else (None, text)


def side_inputs(arguments: Namespace) -> list[str]:
    """Masks and covariates, as they were typed."""
    given = vars(arguments)
    return [
        text
        for text in (given.get("mask"), given.get("within"), *(given.get("covariate") or ()))
        if text
    ]


def input_files(arguments: Namespace) -> list[str]:
    given = vars(arguments)
    named = [given[name] for name in ("input", "like", "at", "model") if given.get(name)]
    return named + [file for file, _ in map(split_source, side_inputs(arguments)) if file]


def _is_input(file: str | None, arguments: Namespace) -> bool:
    return file is None or Path(file).resolve() == Path(arguments.input).resolve()


def request_of(arguments: Namespace) -> Request:
    by = (
        None
        if arguments.by is None
        else ()
        if arguments.by.lower() == "none"
        else tuple(arguments.by.split(","))
    )
    parts = map(split_source, side_inputs(arguments))
    return Request(
        variable=arguments.variable,
        band=arguments.band,
        columns=(arguments.x, arguments.y, arguments.z),
        nodata=arguments.nodata,
        crs=arguments.crs,
        by=by,
        sheet=arguments.sheet,
        reserved=tuple(name for file, name in parts if name and _is_input(file, arguments)),
    )


def read_input(arguments: Namespace) -> io.Raster | io.Table:
    request, names = request_of(arguments), (arguments.variable or "").split(",")
    found: io.Raster | io.Table | io.Polygons
    try:
        found = open_file(arguments.input, request)
    except InputError:
        if len(names) == 1:  # a name may have a comma of its own
            raise
        found = open_several(arguments.input, names, request)
    if isinstance(found, io.Polygons):
        raise InputError(f"{arguments.input} holds polygons, which can serve only as a mask")
    return cast(io.Raster | io.Table, found)


def open_by_windows(arguments: Namespace) -> io.Raster | None:
    """The input with none of its values read, unless its format can only be read whole."""
    request, names = request_of(arguments), (arguments.variable or "").split(",")
    try:
        return open_windows(arguments.input, request)
    except InputError:
        if len(names) == 1:
            raise
        return open_several_by_windows(arguments.input, names, request)


def _side_input(text: str, arguments: Namespace, data: io.Raster | io.Table, lazily: bool) -> Any:
    """What a file holds, or the name of a variable of the input."""
    file, variable = split_source(text)
    if file is None and not (lazily and variable not in data.data.coords):
        return variable
    reserved = (str(data.data.name),) if _is_input(file, arguments) else ()
    path, request = file or arguments.input, Request(variable, classes=True, reserved=reserved)
    return (lazily and open_windows(path, request)) or open_file(path, request)


def gap_options(
    arguments: Namespace, data: io.Raster | io.Table, lazily: bool = False
) -> dict[str, Any]:
    masks = {name: getattr(arguments, name) for name in ("mask", "within")}
    limits = {name: getattr(arguments, name) for name in ("max_distance", "max_gap", "enclosed")}
    return limits | {
        name: text and _side_input(text, arguments, data, lazily) for name, text in masks.items()
    }


def trend_of(
    arguments: Namespace, data: io.Raster | io.Table, kind: str | None, lazily: bool = False
) -> Any:
    """The covariates, or else the kind of trend."""
    if not arguments.covariate:
        return kind
    if arguments.trend not in (None, "constant"):
        raise InputError(
            f"--covariate makes the trend, so --trend {arguments.trend} cannot go with it"
        )
    found = [_side_input(text, arguments, data, lazily) for text in arguments.covariate]
    return [
        one if isinstance(one, str) else Given(text, content(one))
        for text, one in zip(arguments.covariate, found, strict=True)
    ]


def read_targets(arguments: Namespace) -> io.Raster | io.Table | None:
    if not (path := arguments.like or arguments.at):
        return None
    found: io.Raster | io.Table | io.Polygons = io.read_targets(
        path, x=arguments.x, y=arguments.y, z=arguments.z
    )
    if isinstance(found, io.Polygons):
        raise InputError(
            f"{path} holds polygons, not sites; give it as --within, with --resolution"
        )
    return found
