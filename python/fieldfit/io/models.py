"""Models in JSON files. Loading one runs no code."""

import dataclasses
import json
from pathlib import Path
from typing import Any

from fieldfit._support.notices import warn
from fieldfit._support.version import VERSION
from fieldfit.errors import InputError
from fieldfit.fitting.result import Fit
from fieldfit.io.files import PathLike, replacing
from fieldfit.models import Model
from fieldfit.models.families import FAMILIES
from fieldfit.models.treatment import PLAIN, Treatment

FORMAT_VERSION = 2
"""The newest. A model with no treatment is saved in the first, which every release opens."""


def describe(model: Model) -> dict[str, Any]:
    """The family and the parameters by name, with "microergodic" if they give it."""
    known = not {"nu", "variance", "range"} & set(model.free)
    extra: dict[str, Any] = {"microergodic": model.microergodic} if known else {}
    extra |= {} if model.treatment == PLAIN else {"treatment": dataclasses.asdict(model.treatment)}
    return {"family": type(model).__name__.lower(), **model.parameters, **extra}


def from_description(description: Any) -> Model:
    if not isinstance(description, dict) or str(description.get("family")) not in FAMILIES:
        raise InputError(f'a model needs a "family", one of {", ".join(FAMILIES)}')
    family = FAMILIES[description["family"]]
    parameters = {
        key: value
        for key, value in description.items()
        if key not in ("family", "microergodic", "treatment")
    }
    if unknown := set(parameters) - set(family().parameters):
        raise InputError(f"the {description['family']} model has no parameter {min(unknown)!r}")
    treatment = description.get("treatment", {})
    if not isinstance(treatment, dict) or set(treatment) - set(vars(PLAIN)):
        raise InputError(f'a "treatment" may have only {", ".join(vars(PLAIN))}')
    return family(**parameters, treatment=Treatment(**treatment))


def to_json(document: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(json.loads(json.dumps(document), parse_constant=lambda _: None), indent=2)


def save_model(path: PathLike, model: Model | Fit) -> None:
    """Write a model with its trend and its unit of length.

    Parameters
    ----------
    path
        Of the JSON file.
    model
        A `Model` or a `Fit`.
    """
    units = {"units": model.observations.labels.units} if isinstance(model, Fit) else {}
    model = model.model if isinstance(model, Fit) else model
    document: dict[str, Any] = {"format_version": 1, "written_by": f"fieldfit {VERSION}"}
    document |= {"trend": model.trend, "length_units": model.length_units, **units}
    document["model"] = describe(model)
    if model.treatment != PLAIN:
        document["format_version"] = FORMAT_VERSION
    if model.stretch == 1:  # without it, the first release can open the file too
        del document["model"]["stretch"]
    with replacing(path) as temporary:
        temporary.write_text(to_json(document) + "\n")


def load_document(path: PathLike) -> tuple[Model, dict[str, Any]]:
    try:
        with Path(path).open("rb") as file:
            document = json.loads(file.read(1 << 20))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as a saved model: {error}") from None
    version = document.get("format_version") if isinstance(document, dict) else None
    if version not in range(1, FORMAT_VERSION + 1):
        newer = isinstance(version, int) and version > FORMAT_VERSION
        hint = "upgrade fieldfit" if newer else "it is not a saved model"
        raise InputError(
            f"{path} has format_version {version!r}, "
            f"and this release reads up to {FORMAT_VERSION}; "
            f"{hint}"
        )
    try:
        carried = {name: document.get(name) for name in ("trend", "length_units")}
        return from_description(document.get("model")).replace(**carried), document
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load_model(path: PathLike) -> Model:
    """Read what `save_model` or `--save-model` wrote.

    Parameters
    ----------
    path
        Of the JSON file.
    """
    model, document = load_document(path)
    if "written_by" not in document and model.trend in ("zero", "linear"):
        # Programs that load such a file have always had a constant trend, and keep their results.
        warn(
            f"{path} is from fieldfit 0.2 or earlier, so its {model.trend} trend is used only if "
            f"you pass trend={model.trend!r}"
        )
        return model.replace(trend=None)
    return model
