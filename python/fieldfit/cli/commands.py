"""What each command does."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import fieldfit as ff
from fieldfit import io
from fieldfit._support.checks import generator, positive, whole
from fieldfit._support.extras import require
from fieldfit._support.text import table
from fieldfit._support.threads import running
from fieldfit.cli.demo import demo
from fieldfit.cli.options import (
    executor_of,
    fit_options,
    grid_over,
    model_of,
    read_input,
    read_mask,
)
from fieldfit.cli.pictures import check_picture, save_picture
from fieldfit.errors import InputError
from fieldfit.filling.field import wanted_sites
from fieldfit.inputs import Field, as_field
from fieldfit.inputs.dataarray import stack_dims
from fieldfit.io.files import check_destination, check_size, format_by_suffix
from fieldfit.io.models import describe, save_model, to_json
from fieldfit.prediction.validation import cross_validate, make_folds


def run(arguments: Namespace) -> None:
    """Check every destination before any work, so that bad input touches no file."""
    given = vars(arguments)
    taken = [given[name] for name in ("input", "mask", "like", "at", "model") if given.get(name)]
    for name in ("output", "std", "plot", "save_model"):
        if given.get(name) is not None:
            check_destination(given[name], taken)
            taken.append(given[name])
            if name in ("output", "std"):
                format_by_suffix(Path(given[name]))
    if given.get("plot"):
        check_picture(arguments.plot)
    commands = {
        "fit": fit,
        "fill": fill,
        "validate": validate,
        "simulate": simulate,
        "study": study,
        "demo": demo,
    }
    with running(arguments.threads):
        commands[arguments.command](arguments)


def _described(result: ff.Fit) -> dict[str, Any]:
    return {
        "model": describe(result.model),
        "stderr": result.stderr,
        "method": result.method,
        "n": result.n,
        "units": {name: units for name, units in result.units.items() if units},
        "approximate": result.approximate,
        "notes": result.notes,
    }


def _fitted(arguments: Namespace) -> tuple[ff.Fit, Any]:
    """The fit, and the gaps that a fill would have to predict."""
    field = as_field(read_input(arguments))
    model, trend = model_of(arguments, field.labels.length_units)
    mask = read_mask(arguments)
    result = ff.fit(field, model, trend=trend or "constant", **fit_options(arguments))
    source = result.observations.source
    return result, wanted_sites(source, field, mask, arguments.max_distance) & ~source.mask


def fit(arguments: Namespace) -> None:
    result, _ = _fitted(arguments)
    print(to_json(_described(result)) if arguments.json else result.summary())
    if arguments.save_model:
        save_model(arguments.save_model, result)
    if arguments.plot:
        save_picture(arguments.plot, ff.plot.overview(result))


def validate(arguments: Namespace) -> None:
    result, gaps = _fitted(arguments)
    folds = make_folds(
        result.observations, arguments.scheme, arguments.folds, generator(arguments.seed), gaps
    )
    scores = cross_validate(result.observations, result.system, *folds)
    if arguments.json:
        print(
            to_json(scores.as_dict() | {"scheme": scores.scheme, "model": describe(result.model)})
        )
    else:
        how = "shifted copies of the gaps" if scores.scheme == "gaps" else "random folds"
        print(f"{result.model.brief()}\n{scores.n:,} values hidden by {how}\n")
        names = {
            "mae": "MAE",
            "rmse": "RMSE",
            "crps": "CRPS",
            "interval_score": "95% interval score",
            "coverage": "95% coverage",
        }
        print(table([[label, f"{getattr(scores, name):.4g}"] for name, label in names.items()]))
    if arguments.save_model:
        save_model(arguments.save_model, result)
    if arguments.plot:
        save_picture(arguments.plot, ff.plot.residuals(scores))


def _named_like(result: Any, source: Any) -> Any:
    """A result on other sites, with the source's name and units."""
    result.name = source.name
    result.attrs = dict(source.attrs)
    return result


def fill(arguments: Namespace) -> None:
    source, options = read_input(arguments), fit_options(arguments)
    stacked = isinstance(source, io.Raster) and bool(dims := stack_dims(source.data))
    first = dict.fromkeys(dims, 0) if stacked else {}
    field = as_field(source.data.isel(first) if stacked else source)
    model, trend = model_of(arguments, field.labels.length_units)
    options |= {
        "trend": trend,
        "mask": read_mask(arguments),
        "max_distance": arguments.max_distance,
    }
    options["std"] = bool(arguments.std or arguments.plot)
    kinds = {format_by_suffix(Path(path)) for path in (arguments.output, arguments.std) if path}

    target: Any = None
    if other := arguments.like or arguments.at:
        target = io.read_targets(other, x=arguments.x, y=arguments.y, z=arguments.z)
    elif arguments.resolution is not None or (isinstance(source, io.Table) and kinds != {"table"}):
        target = grid_over(field, arguments.resolution)
    if isinstance(target, io.Table) and kinds != {"table"}:
        raise InputError(f"the rows of {other} can be written only to a table, such as a .csv")
    if stacked and (
        target is not None
        or "ascii grid" in kinds
        or (arguments.save_model and not arguments.shared)
    ):
        raise InputError(
            "another grid, an ASCII grid or --save-model needs a single field; choose one with "
            "--band"
        )

    if stacked:
        with executor_of(arguments) as executor:
            filled = ff.fill_stack(
                source, model, shared=arguments.shared, executor=executor, **options
            )
    else:
        filled = ff.fill(field, model, at=target, **options)
    result = filled.fit or next(iter(filled.fits.values()), None)
    if arguments.save_model and result is None:
        raise InputError("the values are constant, so there is no model to save")
    like = source if target is None else target if isinstance(target, io.Table) else None
    for path, values in ((arguments.output, filled.mean), (arguments.std, filled.std)):
        if path:
            io.write(path, values if target is None else _named_like(values, source.data), like)
    if arguments.save_model and result:
        save_model(arguments.save_model, result)
    if arguments.plot and stacked:  # the first slice that was filled
        first |= dict(zip(filled.slices.dims, next(iter(filled.fits), ()), strict=False))
        data, mean, std = (one.isel(first) for one in (source.data, *filled))
        save_picture(arguments.plot, ff.plot.maps(data, ff.Prediction(mean, std)))
    elif arguments.plot:
        save_picture(arguments.plot, ff.plot.maps(field, filled, at=target))

    count = int(
        np.isfinite(filled.mean).sum() - (np.isfinite(source.values).sum() if target is None else 0)
    )
    if arguments.json:
        slices = {"slices": filled.slices.values.ravel().tolist()} if stacked else {}
        print(to_json({"filled": count} | (_described(filled.fit) if filled.fit else slices)))
    else:
        print(f"{filled.summary()}\n\nFilled {count:,} values, and wrote {arguments.output}.")
    if not count and isinstance(source, io.Table) and target is None:
        print("The table has no gaps. For a map, give --resolution or --like.", file=sys.stderr)


def simulate(arguments: Namespace) -> None:
    if arguments.like:
        source: Any = io.read_targets(arguments.like)
    else:
        check_size([whole("each size in --shape", size) for size in arguments.shape])
        grid = ff.Grid(arguments.shape, positive("--spacing", arguments.spacing))
        names = ["z", "y", "x"][-grid.dimension :]
        axes = [
            (name, (axis + arguments.spacing / 2)[:: -1 if name == "y" else 1])
            for name, axis in zip(names, grid.axes, strict=True)
        ]
        source = require("xarray", "io").DataArray(np.zeros(grid.shape), axes)
    field = as_field(source)
    model = model_of(arguments, field.labels.length_units)[0] or ff.Matern()
    if model.range is None:
        raise InputError("a simulation needs a range: give --range or --model")
    drawn = ff.simulate(
        model.replace(variance=model.variance or 1), field.sites, seed=arguments.seed
    )
    values = field.labels.wrap(drawn)
    values.name, values.attrs = "field", {}
    io.write(arguments.output, values, source if isinstance(source, io.Table) else None)
    if arguments.plot:
        save_picture(arguments.plot, ff.plot.data(Field(drawn, field.sites, field.labels)))


def study(arguments: Namespace) -> None:
    if arguments.list or arguments.name is None:
        print("\n".join(f"{name:15}{ff.studies.named(name).title}" for name in ff.studies.NAMES))
        return
    chosen = (
        ff.studies.load_study(arguments.name)
        if arguments.name.endswith(".json")
        else ff.studies.named(arguments.name)
    )
    with executor_of(arguments) as executor:
        options = {
            "replicates": arguments.replicates,
            "seed": arguments.seed,
            "checkpoint": arguments.checkpoint,
        }
        results = ff.studies.run(chosen, executor=executor, **options)
    print(to_json(results.as_dict()) if arguments.json else results.summary())
