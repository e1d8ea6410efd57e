"""The command `fill`."""

import contextlib
import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import fieldfit as ff
from fieldfit import io
from fieldfit._support.accounts import Account
from fieldfit._support.checks import number, whole
from fieldfit._support.extras import require
from fieldfit._support.progress import steps
from fieldfit.cli.answers import as_table, over_of, probability_of, zonal_of, zone_words
from fieldfit.cli.fit import described
from fieldfit.cli.grids import grid_over, regular_dates
from fieldfit.cli.messages import in_flags, remark, saving, show
from fieldfit.cli.options import executor_of, fit_options, model_of
from fieldfit.cli.pictures import save_picture
from fieldfit.cli.sources import (
    gap_options,
    input_files,
    own_suffix,
    read_input,
    read_targets,
    trend_of,
    value_options,
)
from fieldfit.cli.stream import memory_of, raster_to_tile, tile_folder
from fieldfit.errors import InputError
from fieldfit.filling.folder import InFolder
from fieldfit.filling.job import as_one_field
from fieldfit.filling.store import InMemory
from fieldfit.filling.survey import CHANGED
from fieldfit.inputs.cubes.packing import as_deviation
from fieldfit.inputs.field import library_of
from fieldfit.inputs.spelling.names import listed
from fieldfit.inputs.windows import block_shape
from fieldfit.io.formats import ROWS, format_by_suffix
from fieldfit.io.guards import stamps
from fieldfit.io.inspection import brief
from fieldfit.io.models import save_model, to_json
from fieldfit.io.text.writing import warn_if_lost
from fieldfit.models import Model
from fieldfit.models.families import is_stretched
from fieldfit.reports.pictures import fill_picture

_NEED_ERRORS = (
    "std",
    "plot",
    "samples",
    "quantile",
    "average",
    "total",
    "above",
    "below",
    "report",
)


def _target(arguments: Namespace, data: io.Raster | io.Table, model: Model | None) -> Any:
    """Find other sites than the data's own, if the options or the output call for them."""
    kinds = {
        format_by_suffix(path, own_suffix(arguments))
        for path in (arguments.output, arguments.std, arguments.flag)
        if isinstance(path, str)
    }
    may_borrow = model is None if arguments.joint is None else arguments.joint
    source = data.__fieldfit_source__(None)
    layers = source.layers(is_stretched(model))
    target: Any = read_targets(arguments)
    needs_grid = isinstance(data, io.Table) and not kinds <= set(ROWS)
    line = dated.time_line() if source.dimension() > 1 and (dated := source.layers()) else None
    if target is None and line and line.is_dated and isinstance(arguments.resolution, str):
        if needs_grid:
            raise InputError("a table at other dates is written to a table; for a map give --like")
        target = regular_dates(line, arguments.resolution)
    if target is None and (arguments.resolution is not None or needs_grid):
        field = source.stack().field if layers else as_one_field(source, model, source.field)
        target = grid_over(field, arguments.resolution, kinds <= set(ROWS))
    if isinstance(target, io.Table) and not kinds <= set(ROWS):
        name = arguments.like or arguments.at
        raise InputError(f"the rows of {name} can be written only to a table, such as a .csv")
    if "ascii grid" in kinds and (layers or arguments.samples or len(arguments.quantile or ()) > 1):
        raise InputError(
            "an ASCII grid holds a single field; choose one with --band, or write GeoTIFF"
        )
    if layers and arguments.save_model and not (arguments.shared or may_borrow):
        raise InputError(
            "layers that are filled alone have no common model to save; choose a layer with "
            "--band, or give --shared"
        )
    if "scenes" in kinds and not (line and line.is_dated):
        raise InputError("a folder holds a raster for each date, and these data have no dates")
    return target


def _as_columns(samples: Any, name: Any) -> Any:
    return samples.T.rename(columns=lambda k: f"{name}_{k + 1}")


def _in_blocks(array: Any) -> Any:
    """Back an array with Dask, so that no more than a block is read at a time."""
    return array.chunk(dict(zip(array.dims, block_shape(array.shape), strict=True)))


def _count(values: Any, tiled: bool) -> int:
    """Count the values that are no gaps."""
    parts = values.values() if hasattr(values, "data_vars") else [values]
    return sum(
        int(np.isfinite(_in_blocks(one) if tiled else np.asarray(one)).sum()) for one in parts
    )


def _samples(filled: ff.Filled, arguments: Namespace) -> Any:
    """Draw the samples. A table gets a column for each."""
    samples = filled.sample(arguments.samples, arguments.seed)
    if library_of(samples) != "pandas":
        return samples.assign_coords(sample=np.arange(arguments.samples) + 1)
    if filled.mean.ndim > 1:
        return require("pandas", "io").concat(
            [_as_columns(samples[name], name) for name in filled.mean], axis=1
        )
    return _as_columns(samples, filled.mean.name or "value")


def _quantiles(filled: ff.Prediction, levels: list[float]) -> Any:
    """Give the quantiles. Several get an axis, or in a table a column each."""
    found = [filled.quantile(p) for p in levels]
    if len(found) == 1:
        return found[0]
    if library_of(filled.mean) != "pandas":
        return require("xarray", "io").concat(found, "quantile").assign_coords(quantile=levels)
    tables = [one if one.ndim > 1 else one.to_frame(one.name or "value") for one in found]
    named = [one.add_suffix(f"_q{p:g}") for one, p in zip(tables, levels, strict=True)]
    return require("pandas", "io").concat(named, axis=1)


def _model_to_save(filled: ff.Filled, is_shared: bool) -> Any:
    if filled.slices is not None and filled.selection and not is_shared:
        return filled.selection
    found: ff.Fit | Model | None = filled.fit or next(iter(filled.fits.values()), None)
    if found is None and isinstance(filled.view, InFolder):
        plan = filled.view.plan
        found = next((k.estimates.model for k in plan.layers if k.estimates), plan.settings.model)
    if found is None or (isinstance(found, Model) and found.free):
        raise InputError("the values are constant, so there is no model to save")
    return found


def _report(arguments: Namespace, filled: ff.Filled, count: int) -> None:
    tiles = len(filled.view.plan.tiling.cores) if isinstance(filled.view, InFolder) else None
    if arguments.json:
        found: dict[str, Any] = {"filled": count} | ({"tiles": tiles} if tiles else {})
        if filled.fit:
            found |= described(filled.fit)
        elif filled.slices is not None:
            found["slices"] = np.ravel(filled.slices).tolist()
        show(to_json(found))
        return
    what = f"{arguments.samples:,} conditional fields to " if arguments.samples else ""
    what = "quantiles to " if arguments.quantile else what
    if arguments.above is not None or arguments.below is not None:
        what = "probabilities to "
    if zone_words(arguments) is not None:
        what = "averages to " if arguments.total is None else "totals to "
    where = f" in {tiles:,} tiles" if tiles else ""
    show(
        f"{filled.summary()}\n\nFilled {count:,} values{where}, and wrote {what}{arguments.output}."
    )


def _values(arguments: Namespace, found: ff.Prediction) -> Any:
    """Give what the output file gets."""
    if wanted := probability_of(arguments):
        return found.probability(wanted.above, wanted.below)
    if arguments.samples:
        assert isinstance(found, ff.Filled)
        return _samples(found, arguments)
    return _quantiles(found, arguments.quantile) if arguments.quantile else found.mean


def _with_flags(values: Any, flags: Any, like: io.Raster | io.Table | None) -> Any:
    """Add a column or a variable of flags for each that was filled. Earlier fills stay flagged."""
    is_table = library_of(flags) == "pandas"
    if is_table:
        values, flags = (
            k if k.ndim > 1 else k.to_frame(k.name or "value") for k in (values, flags)
        )
    else:
        values, flags = (
            k if hasattr(k, "data_vars") else k.to_dataset(name=k.name or "values")
            for k in (values, flags)
        )
    added = {f"{name}_is_filled": one for name, one in flags.items()}
    if isinstance(like, io.Table) and not like.sites_only:
        columns = like.source.columns
        for name in set(added) & set(columns.names):
            words = columns.table[name].astype(str).str.strip().str.lower()
            added[name] = added[name] | words.isin(["true", "1", "1.0"]).to_numpy()
    elif isinstance(like, io.Raster):
        for name in set(added) & set(like.companions or ()):
            added[name] = added[name].copy(
                data=added[name].data | (like.companions[name].data == 1)
            )
    return values.assign(**{k: one.to_numpy() if is_table else one for k, one in added.items()})


def _for_file(path: str, result: Any, data: io.Raster | io.Table) -> Any:
    """Round results as a text file's own gaps are, if they go to one too."""
    is_text = isinstance(data, io.Table) and data.source.columns.is_text(data.data.name)
    if not (is_text and format_by_suffix(path, Path(path).suffix.lower()) == "table"):
        return result
    assert isinstance(data, io.Table)

    def rounded(one: Any) -> Any:
        if one.dtype.kind != "f":
            return one
        one = one.copy()
        one[:] = data.rounded(
            one.to_numpy(), one.name if one.name in data.others else data.data.name
        )
        return one

    if hasattr(result, "data_vars"):
        return result.map(rounded, keep_attrs=True)
    return result.apply(rounded) if hasattr(result, "columns") else rounded(result)


def _check_flag(arguments: Namespace, is_table: bool) -> None:
    if arguments.flag and zone_words(arguments) is not None:
        raise InputError(
            "--flag marks single values; an average's column `observed` gives its share"
        )
    kind = format_by_suffix(arguments.output, own_suffix(arguments))
    if arguments.flag is True and kind not in (ROWS if is_table else ("netcdf", "zarr", "scenes")):
        raise InputError(
            f"{arguments.output} has no place for the flags; name a file for them, as in "
            f"--flag flags{Path(arguments.output).suffix}"
        )


def _save(
    arguments: Namespace,
    data: io.Raster | io.Table,
    filled: ff.Filled,
    over: Any,
    before: Any,
) -> None:
    """Write all the outputs. `before` are the stamps that the input files had at the start."""
    assert filled.account
    model = _model_to_save(filled, arguments.shared) if arguments.save_model else None
    target = filled.account.at
    like = data if target is None else target if isinstance(target, io.Table) else None
    found: ff.Prediction = filled
    values = None
    if zone_words(arguments) is not None:
        found = zonal_of(arguments, filled, over, target is not None)
        values, like = as_table(arguments, found), None
    values, std = _values(arguments, found) if values is None else values, found.std
    if hasattr(std, "data_vars"):
        std = std.assign({name: as_deviation(one) for name, one in std.items()})
    elif library_of(std) == "xarray":
        std = as_deviation(std)
    if isinstance(like, io.Raster) and probability_of(arguments):
        like = None  # the file's packing and units are those of the values
    if zone_words(arguments) is None:
        if target is not None or found.mean is not values:
            values = _for_file(arguments.output, values, data)
        if target is not None and arguments.std:
            std = _for_file(arguments.std, std, data)
    if arguments.flag is True:
        values = _with_flags(values, filled.is_filled, like)
    is_whole = not isinstance(filled.view, InFolder)
    figure = fill_picture(filled, filled.account, is_whole) if arguments.plot else None
    if isinstance(data, io.Table) and target is not None:
        warn_if_lost(Path(arguments.output), data.source.columns)
    with steps("Writing", 1), saving():
        io.write(arguments.output, values, like)
        if arguments.std:
            io.write(arguments.std, std, like)
        if isinstance(arguments.flag, str):
            io.write(arguments.flag, filled.is_filled, like if isinstance(like, io.Table) else None)
        if model:
            save_model(arguments.save_model, model)
        if figure:
            save_picture(arguments.plot, figure)
        if arguments.report:
            account = dataclasses.replace(
                filled.account, warnings=[*map(in_flags, arguments.warnings)]
            )
            dataclasses.replace(filled, account=account).report(arguments.report)
        if stamps(input_files(arguments)) != before:
            raise InputError(CHANGED)


def _without_gaps(table: io.Table) -> str:
    """Say why nothing was filled in a table."""
    columns, used = table.source.columns, table.source.arrangement.used
    numeric = [name for name in columns.names if name not in used and columns.is_numeric(name)]
    if others := [name for name in numeric if columns.count_gaps(name)]:
        return f"Nothing to fill here, but there are gaps in {listed(others)}; see --variable."
    return "The table has no gaps. For a map, give --resolution or --like."


def fill(arguments: Namespace) -> None:
    if arguments.samples is not None:
        whole("--samples", arguments.samples)
    for level in arguments.quantile or ():
        number("--quantile", level, 1e-12, 1 - 1e-12)
    probability_of(arguments)
    before, (model, kind) = stamps(input_files(arguments)), model_of(arguments)
    if arguments.circular is not None and arguments.save_model:
        raise InputError("--circular fits two models, so --save-model cannot go with it")
    raster = raster_to_tile(arguments)
    data, tiled = raster or read_input(arguments), raster is not None
    own_model = model if isinstance(model, Model) else None
    has_targets = arguments.like or arguments.at or isinstance(arguments.resolution, float)
    if isinstance(data, io.Raster) and own_model is None and not has_targets:
        data = data.arranged(dataclasses.replace(data.choices, along_tracks=True))
    target, read = _target(arguments, data, own_model), brief(arguments.input, data)
    _check_flag(arguments, isinstance(data if target is None else target, io.Table))
    if isinstance(data, io.Table) and target is None:
        rows, data = len(data.data), data.with_absent_dates()
        if added := len(data.data) - rows:
            remark(f"Added {added:,} absent dates to the table.")
    over = None if zone_words(arguments) is None else over_of(arguments, data, tiled)
    options = {
        **fit_options(arguments),
        **gap_options(arguments, data, tiled),
        **value_options(arguments, data, tiled),
        **{name: getattr(arguments, name) for name in ("circular", "joint", "shared")},
        "trend": trend_of(arguments, data, kind, tiled),
        "std": any(getattr(arguments, name) is not None for name in _NEED_ERRORS),
    }
    with contextlib.ExitStack() as stack:
        if tiled:
            options |= {"tile": arguments.tile, "memory": memory_of(arguments)}
            options["checkpoint"] = stack.enter_context(tile_folder(arguments))
        if tiled or data.__fieldfit_source__(None).layers(is_stretched(own_model)):
            options["executor"] = stack.enter_context(executor_of(arguments, on_dask=tiled))
        elif arguments.workers is not None or arguments.scheduler:
            notice = "One field that fits in memory is filled whole, here."
            remark(f"{notice} With --tile, the workers share it.")
        filled = ff.fill(data, model, at=target, **options)
        if isinstance(filled.view, InFolder):
            # The finished tiles are read here, a block at a time, whatever cluster filled them.
            stack.enter_context(require("dask", "io").config.set(scheduler="synchronous"))
            if filled.view.resumed:
                remark(f"Took {filled.view.resumed:,} finished tiles from an earlier run.")
        count = _count(filled.mean, tiled)
        if target is None:
            others = [
                one if isinstance(data, io.Raster) else data.column(one) for one in data.others
            ]
            count += filled.hidden - sum(
                _count(one, tiled) for one in (data.values if not tiled else data.data, *others)
            )
        pictured = _in_blocks(data.data) if tiled else data
        if isinstance(filled.view, InMemory) and filled.slices is None:
            pictured = filled.view.job.reading(0).layer.field
        account = Account(arguments.call, (), pictured, at=target, read=read)
        _save(arguments, data, dataclasses.replace(filled, account=account), over, before)
    if not arguments.json:
        show(f"{read}\n")
    _report(arguments, filled, count)
    if (
        not count
        and isinstance(data, io.Table)
        and target is None
        and np.isfinite(data.values).all()
    ):
        remark(_without_gaps(data))
