"""What the pages say."""

import datetime
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fieldfit import plot
from fieldfit._support.notices import holding
from fieldfit._support.version import VERSION
from fieldfit.errors import FieldfitError, InputError
from fieldfit.filling import Filled
from fieldfit.filling.store import InMemory, Store
from fieldfit.fitting.result import Fit
from fieldfit.inputs.field import library_of
from fieldfit.io.files import PathLike, replacing
from fieldfit.plot.canvas import offscreen
from fieldfit.prediction.folds import SCHEMES
from fieldfit.prediction.scores import Validation
from fieldfit.reports import page
from fieldfit.reports.pictures import fill_picture

_MOST_LAYERS = 500  # in the table of what was fitted to each
_OF_ERRORS = (
    "Errors are standard deviations, in the data's own units. About 95% of the true values should "
    "lie within two of them from the fill."
)
_OF_ANGLES = (
    "Angles are filled by way of their cosine and their sine. The first choice below is for the "
    "cosine and the second for the sine, so their scores are not angles."
)
_OF_SCORES = (
    "RMSE is the typical error of the hidden values. CRPS judges their error bars too, and for "
    "both, lower is better. Coverage is the share inside their 95% intervals. A model with a "
    "larger nu is smoother, and an anisotropic one is stretched in some direction."
)


def _drawn(draw: Callable[[], Any], description: str) -> str:
    try:
        with holding(), offscreen():
            return page.picture(draw(), description)
    except FieldfitError as error:
        return page.paragraph(f"There is no picture here: {error}.")


def _warnings(given: Sequence[str]) -> str:
    return page.items(dict.fromkeys(given)) if given else page.paragraph("There were none.")


def _making(call: str) -> str:
    today = datetime.datetime.now(datetime.UTC).date()
    return page.verbatim(call) + page.paragraph(f"By fieldfit {VERSION}, on {today}.")


def _validation(scores: Validation | None, remarks: Sequence[str] = ()) -> str:
    if scores is None:
        return ""
    how = SCHEMES[str(scores.scheme)]
    rows = [
        ["Root mean squared error", f"{scores.rmse:.4g}"],
        ["Mean absolute error", f"{scores.mae:.4g}"],
        ["True values inside their 95% intervals", f"{scores.coverage:.1%}"],
    ]
    words = f"{scores.n:,} observed values were hidden {how}, and predicted from the rest."
    words += " These scores are in the data's own units."
    drawn = _drawn(functools.partial(plot.residuals, scores), "The errors in validation")
    return page.paragraph(" ".join([words, *remarks])) + page.table(rows, False) + drawn


def _cross_validated(fit: Fit | None) -> Validation | None:
    try:
        with holding():
            return fit.cross_validate() if fit else None
    except FieldfitError:  # there are too few values, or several fields
        return None


def saved(text: str, path: PathLike | None) -> str:
    if path is not None:
        with replacing(path) as temporary:
            temporary.write_text(text, "utf-8", "replace")
    return text


def _has_variables(result: Any) -> bool:
    return hasattr(result, "data_vars") or (library_of(result) == "pandas" and result.ndim == 2)


def _layout(mean: Any) -> list[list[str]]:
    if _has_variables(mean):
        names = ", ".join(map(str, mean))
    else:
        names = str(getattr(mean, "name", None) or "")
    shape = " by ".join(f"{size:,}" for size in getattr(mean, "shape", ()))
    if hasattr(mean, "sizes"):
        shape = ", ".join(f"{dim}: {size:,}" for dim, size in mean.sizes.items())
    rows = [
        ["Variable", names],
        ["Units", str(mean.attrs.get("units", "")) if hasattr(mean, "attrs") else ""],
        ["Size of the result", shape],
    ]
    return [one for one in rows if one[1]]


def _counts(filled: Filled) -> list[list[str]]:
    if not isinstance(filled.view, InMemory):
        return []
    made = sum(np.count_nonzero(k.gaps & ~np.isnan(k.mean)) for k in filled.view.layers)
    rows = {"Values filled": made, "Values treated as gaps": filled.hidden}
    rows = {"Values observed": sum(k.survey.count for k in filled.view.plan.layers), **rows}
    return [
        [name, f"{count:,}"] for name, count in rows.items() if count or name == "Values filled"
    ]


def _typical_error(filled: Filled, is_whole: bool) -> str:
    """Give the median standard deviation of what was filled, for each variable."""
    if filled.std is None:
        return ""
    if not is_whole:  # that would read all of it once more
        return page.paragraph(_OF_ERRORS)
    std, is_filled, found = filled.std, filled.is_filled, []
    names = [*std] if _has_variables(std) else [None]
    for name in (k for k in names if k is None or k in is_filled):
        own, where = (std, is_filled) if name is None else (std[name], is_filled[name])
        if np.asarray(where).dtype == bool and (some := np.asarray(own)[np.asarray(where)]).size:
            units = getattr(own, "attrs", {}).get("units", "")
            found.append(
                f"{np.median(some):.3g} {units}".strip() + (f" for {name}" if name else "")
            )
    typical = f"The typical error of a filled value is {'; '.join(found)}." if found else ""
    return page.paragraph(f"{typical} {_OF_ERRORS}")


def _layers(filled: Filled) -> str:
    if (words := filled.slices) is None:
        return ""
    words = words.to_series() if hasattr(words, "dims") else words
    rows = [[str(label), str(status)] for label, status in words.iloc[:_MOST_LAYERS].items()]
    title = (
        f"The {len(rows):,} layers" if len(rows) == len(words) else f"The first {len(rows)} layers"
    )
    return page.folded(title, page.table([["Layer", "How it was filled"], *rows]))


def _choice(filled: Filled) -> str:
    parts = getattr(filled, "components", ()) or [filled]
    choices = [
        one.selection.compute() if hasattr(one.selection, "dask") else one.selection
        for one in parts
    ]
    found = "".join(page.prose(one.summary()) for one in choices if one)
    if found and len(parts) > 1:
        found = page.paragraph(_OF_ANGLES) + found
    if found:
        return found + page.paragraph(_OF_SCORES)
    return page.paragraph(
        "No models were compared: the call named one, or each layer chose its own."
    )


def of_fill(filled: Filled, path: PathLike | None) -> str:
    if (account := filled.account) is None:
        raise InputError("this result did not come from a fill, so it has no report")
    is_whole = isinstance(getattr(filled, "components", [filled])[0].view, InMemory)
    read = page.paragraph(account.read) if account.read else ""
    scores = getattr(filled.selection, "validation", None) if filled.slices is None else None
    drawn = _drawn(
        lambda: fill_picture(filled, account, is_whole), "The data, the fill and its errors"
    )
    late = "Dask gives a lazy fill's other warnings as it computes, so they are not listed here."
    sections = {
        "The data, the fill and its errors": drawn + _typical_error(filled, is_whole),
        "Warnings": _warnings(account.warnings)
        + (page.paragraph(late) if isinstance(filled.view, Store) and filled.view.is_lazy else ""),
        "What was read": read + page.table(_layout(filled.mean) + _counts(filled), False),
        "What was chosen, and why": _choice(filled),
        "The model": (filled.fit._repr_html_() if filled.fit else "") + _layers(filled),
        "Validation": _validation(scores, filled.selection.remarks())
        if scores
        else _validation(_cross_validated(filled.fit if is_whole else None)),
        "How this page was made": _making(account.call),
    }
    name = next((one[1] for one in _layout(filled.mean) if one[0] == "Variable"), None)
    return saved(page.document(f"Filled gaps of {name}" if name else "Filled gaps", sections), path)


def of_fit(fit: Fit, path: PathLike | None, read: str | None = None) -> str:
    name, trend = fit.observations.labels.name, fit.observations.trend.kind
    call = f"{fit.recipe.template!r}, with method={fit.method!r} and trend={trend!r}"
    sections = {
        "The data and their variogram": _drawn(
            lambda: plot.overview(fit), "The data and their variogram"
        ),
        "Warnings": _warnings(fit.warnings),
        "What was read": page.paragraph(read or f"{fit.n:,} observed values."),
        "The model": fit._repr_html_(),
        "Validation": _validation(_cross_validated(fit)),
        "How this page was made": _making(fit.account.call if fit.account else call),
    }
    return saved(page.document(f"A model of {name}" if name else "A fitted model", sections), path)


def in_short(filled: Filled) -> str:
    """Describe a fill for a notebook, without computing anything."""
    rows = _layout(filled.mean) + _counts(filled)
    if isinstance(filled.view, InMemory):
        rows += [["Chosen", str(filled.selection.chosen)]] if filled.selection else []
        rows += [["Model", filled.fit.model.brief()]] if filled.fit else []
    warnings = filled.account.warnings if filled.account else ()
    return f"<div><b>Filled</b>{page.table(rows, False)}{page.items(dict.fromkeys(warnings))}</div>"
